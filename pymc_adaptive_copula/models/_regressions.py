"""Logistic and quantile regression."""

import numbers
from typing import Any, Literal

import pymc as pm

from .. import priors
from .._checks import check_choice
from . import _inputs

Prior = Literal["normal", "laplace", "mixture"]


def linear_predictor(X: Any, prior: Prior, mixture_variances: tuple[float, float]) -> Any:
    """Add `intercept` and `beta` to the model in context, and return intercept + X beta."""
    check_choice("prior", prior, ("normal", "laplace", "mixture"))
    intercept = priors.normal("intercept")
    if prior == "mixture":
        small, large = mixture_variances
        beta = priors.mixture("beta", small_variance=small, large_variance=large, dims="covariate")
    else:
        beta = getattr(priors, prior)("beta", dims="covariate")
    return intercept + pm.math.dot(X, beta)


def logistic_regression(
    X: Any, y: Any, prior: Prior = "normal", *, mixture_variances: tuple[float, float] = (0.01, 1e4)
) -> Any:
    """Build a logistic regression.

    Parameters
    ----------
    X : array_like or DataFrame
        Covariates, without an intercept column. Column names become the `covariate` coordinate.
    y : array_like
        Zeros and ones, or booleans.
    prior : {"normal", "laplace", "mixture"}
        The prior of `beta`, from `priors`. The intercept's is always N(0, 1000^2).
    mixture_variances : (float, float)
        The small and the large variance of the mixture prior.

    Returns
    -------
    pymc.Model
        With variables `intercept`, `beta` and `y`, and data `X` and `y_observed`.
    """
    (matrix, labels), outcomes = _inputs.design_matrix(X), _inputs.binary_response(X, y)
    with pm.Model(coords={"covariate": labels}) as model:
        data = pm.Data("X", matrix, dims=("observation", "covariate"))
        line = linear_predictor(data, prior, mixture_variances)
        pm.Bernoulli("y", logit_p=line, **_observing(data, outcomes))
    return model


def quantile_regression(
    X: Any,
    y: Any,
    quantile: float = 0.1,
    prior: Prior = "normal",
    *,
    mixture_variances: tuple[float, float] = (1e-4, 1.0),
) -> Any:
    """Build a quantile regression with an asymmetric Laplace likelihood.

    The density of a residual u is q (1 - q) / sigma * exp(-rho(u / sigma)), where rho is the
    check function of the quantile q. The prior of `sigma` is InverseGamma(0.01, 0.01).

    Parameters
    ----------
    X : array_like or DataFrame
        Covariates, without an intercept column. Column names become the `covariate` coordinate.
    y : array_like
        The response.
    quantile : float
        Strictly between 0 and 1.
    prior : {"normal", "laplace", "mixture"}
        The prior of `beta`, from `priors`. The intercept's is always N(0, 1000^2).
    mixture_variances : (float, float)
        The small and the large variance of the mixture prior.

    Returns
    -------
    pymc.Model
        With variables `intercept`, `beta`, `sigma` and `y`, and data `X` and `y_observed`.
    """
    if not isinstance(quantile, numbers.Real) or not 0 < float(quantile) < 1:
        raise ValueError(f"`quantile` must lie strictly between 0 and 1, not {quantile!r}.")
    (matrix, labels), outcomes, q = (
        _inputs.design_matrix(X),
        _inputs.response(X, y),
        float(quantile),
    )
    with pm.Model(coords={"covariate": labels}) as model:
        data = pm.Data("X", matrix, dims=("observation", "covariate"))
        line = linear_predictor(data, prior, mixture_variances)
        rate = (q * (1 - q)) ** 0.5 / pm.InverseGamma("sigma", 0.01, 0.01)
        pm.AsymmetricLaplace("y", mu=line, b=rate, q=q, **_observing(data, outcomes))
    return model


def _observing(X: Any, outcomes: Any) -> dict[str, Any]:
    """Tie the response's length to `X`, so that setting `X` alone is enough to predict."""
    observed = pm.Data("y_observed", outcomes, dims="observed_row")
    return {"observed": observed, "shape": X.shape[0], "dims": "observation"}
