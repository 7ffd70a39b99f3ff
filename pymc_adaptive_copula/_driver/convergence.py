"""Checks finished results."""

import logging
from typing import Any

from pymc.stats.convergence import log_warnings, run_convergence_checks

from .. import _compat, _findings
from .._evidence import gap_between_chains

_log = logging.getLogger("pymc")


def review_results(idata: Any, model: Any, mixing: bool) -> None:
    """Warn if the chains' evidences disagree; and if `mixing`, of R-hat and ESS as PyMC does."""
    log_weights = _compat.sample_stat(idata, "log_weight")
    if log_weights is not None and (gap := gap_between_chains(log_weights.values)):
        _log.warning(_findings.chains_disagree(gap))
    if mixing and {variable.name for variable in model.free_RVs} & set(idata.posterior.data_vars):
        log_warnings(run_convergence_checks(idata, model))
