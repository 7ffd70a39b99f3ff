"""Takes a Bambi model in place of a PyMC one, without importing Bambi."""

import logging
from typing import Any

from pymc.util import is_transformed_name

from . import _compat
from ._checks import chosen_names

_log = logging.getLogger("pymc")


def is_bambi(model: Any) -> bool:
    """Whether `model` is a `bambi.Model`."""
    return any(
        (kind.__module__, kind.__name__) == ("bambi.models", "Model")
        for kind in type(model).__mro__
    )


def pymc_model(model: Any) -> Any:
    """Return the PyMC model behind a Bambi one, and anything else as it is."""
    if not is_bambi(model):
        return model
    if not model.built:
        model.build()
    return model.backend.model


def recorded_names(model: Any, variables: list[Any]) -> list[str]:
    """Leave out the likelihood's parameters for each row, as `fit` does."""
    per_row = {d.name for d in model.backend.model.deterministics} & set(
        model.family.likelihood.params
    )
    return [v.name for v in variables if v.name not in per_row and not is_transformed_name(v.name)]


def finished(model: Any, results: Any, var_names: Any) -> Any:
    """Give results what `fit` gives its own: above all, the intercept of uncentred predictors."""
    # Bambi has no public way to do this, and a copy of it here would drift from their `predict`.
    results = model.backend._clean_results(
        results, omit_offsets=True, include_response_params=False
    )
    if var_names is not None:
        # The intercept needs every slope, so the choice can only be made now.
        posterior = _compat.group(results, "posterior")
        assert posterior is not None
        results["posterior"] = posterior[chosen_names(var_names, list(map(str, posterior)))]
    return results


def warn_if_centred(model: Any) -> None:
    """Point out that the bare PyMC model inside a Bambi one has another intercept."""
    centred = [v.name for v in model.free_RVs if v.name.endswith("Intercept")]
    if "__obs__" in model.coords and centred and len(model.free_RVs) > 1:
        _log.warning(
            f"This is the PyMC model inside a Bambi model, whose {centred[0]!r} belongs to centred "
            "predictors unless you turned that off. Pass the Bambi model itself for its results."
        )
