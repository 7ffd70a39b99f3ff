"""The paper's three models. Each builder returns a `pymc.Model` that any sampler can use."""

from ._prediction import predict
from ._random_effects import group_effects, probit_random_effects
from ._regressions import logistic_regression, quantile_regression

__all__ = [
    "group_effects",
    "logistic_regression",
    "predict",
    "probit_random_effects",
    "quantile_regression",
]
