"""The marginal likelihood, from the importance weights that an independence sampler records."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _compat

# Pareto k is large for many harmless samples, so it counts only beside a weight of this share.
_WEIGHT_SHARE = 0.01


@dataclass(frozen=True)
class Evidence:
    """An estimate of the log marginal likelihood.

    Attributes
    ----------
    estimate : float
        The log of the mean importance weight.
    standard_error : float
        The Monte Carlo standard error of `estimate`.
    pareto_k : float
        The tail shape of the weights. Above 0.7 the standard error may be too small.
    """

    estimate: float
    standard_error: float
    pareto_k: float


def log_evidence(idata: Any) -> Evidence:
    """Estimate the log marginal likelihood, with no further evaluation of the model.

    Every proposal after tuning, accepted or not, is an independent importance sample.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `TCopulaIMH` or `MixtureIMH` on the whole model, by either route.

    Returns
    -------
    Evidence

    Warns
    -----
    UserWarning
        If a prior is improper, or a few weights dominate.
    """
    if _compat.group(idata, "sample_stats") is None:
        raise ValueError("`idata` must be sampling results, with their `sample_stats` group.")
    stat = _compat.sample_stat(idata, "log_weight")
    if stat is None:
        if _compat.sample_stat(idata, "proposal_id") is not None:
            cause = "The step sampled only part of the model"
        else:
            cause = "These draws come from a random walk, or another sampler without weights"
        raise ValueError(
            f"{cause}, so they say nothing of the evidence. Run TCopulaIMH or MixtureIMH on all "
            "of the model's variables."
        )
    # The second draw of an antithetic pair has no proposal of its own.
    log_weights = stat.values[~np.isnan(stat.values)]
    if np.isfinite(log_weights).sum() < 2:
        raise ValueError("Fewer than two proposals had a positive density. Take more draws.")
    if _compat.sample_stat(idata, "improper_prior") is not None:
        warnings.warn(
            "The model has an improper or unnormalised prior (flat, ICAR, or ordered by a "
            "transform). The evidence then holds an arbitrary constant: do not compare models "
            "by it.",
            stacklevel=2,
        )
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
    pareto_k = _compat.pareto_k(log_weights)
    if pareto_k > 0.7 and 1 / weights.sum() > _WEIGHT_SHARE:
        warnings.warn(
            f"A few importance weights dominate (Pareto k = {pareto_k:.2f}), so the evidence may "
            "be too low and its standard error too small. Take more draws.",
            stacklevel=2,
        )
    return Evidence(float(log_weights.max() + np.log(weights.mean())), float(error), pareto_k)
