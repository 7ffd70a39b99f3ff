"""A sampler's checked settings, and the chains and sample stats that follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from .._adaptation.conditional import ConditionalPolicy
from .._adaptation.default import DefaultPolicy
from .._adaptation.paper import PaperPolicy, ScheduledRefits
from .._adaptation.policy import Policy
from .._adaptation.problem import Options
from .._adaptation.walk import RunningCovariance, SearchedCovariance
from .._arrays import Array, Floats, as_floats
from .._chain import Block, Chain
from .._fitted import Parcel, Proposal
from .._target.layout import Layout
from .._transitions.state import State


def as_sampler_warning(message: str) -> SamplerWarning:
    """Wrap a message for PyMC's own channel."""
    return SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")


@dataclass(frozen=True, eq=False)
class Recipe:
    """What both routes need to start a chain and to record it."""

    options: Options
    schedule: PaperPolicy | None
    thin: int
    initial_mean: Any = None
    initial_cov: Any = None
    proposal: Proposal | None = None

    def options_for(self, layout: Layout) -> Options:
        """Check the user's starting values against the variables as they are now."""
        dim, mean, factor, warm_start = layout.size, None, None, None
        order = f"{dim} unconstrained values, in the order {', '.join(layout.names)}"
        if self.initial_mean is not None:
            mean = as_floats(np.array(self.initial_mean, float, ndmin=1))
            if mean.shape != (dim,) or not np.isfinite(mean).all():
                raise ValueError(
                    f"`initial_mean` must be finite, with {order}; got shape {mean.shape}."
                )
        if self.initial_cov is not None:
            covariance = np.array(self.initial_cov, float, ndmin=2)
            if covariance.shape != (dim, dim):
                raise ValueError(
                    f"`initial_cov` must be a square matrix for {order}; "
                    f"got shape {covariance.shape}."
                )
            factor = _factor_of(covariance)
        if self.proposal is not None:
            if self.proposal._layout != layout:
                shapes = [
                    dict(zip(each.names, each.shapes)) for each in (self.proposal._layout, layout)
                ]
                raise ValueError(
                    "`proposal` is for the variables {}, but this step samples {}.".format(*shapes)
                )
            warm_start = self.proposal._blend
        return replace(self.options, mean=mean, factor=factor, warm_start=warm_start)

    def new_chain(self, layout: Layout, state: State, conditional: bool) -> Chain:
        """Start a chain on the variables of `layout`."""
        options, schedule = self.options_for(layout), self.schedule
        policy: Policy
        if options.walk is not None and schedule is not None:
            policy = RunningCovariance(options, schedule.initial_iterations)
        elif options.walk is not None:
            policy = SearchedCovariance(options, conditional)
        elif schedule is not None:
            policy = ScheduledRefits(options, schedule)
        else:
            policy = ConditionalPolicy(options) if conditional else DefaultPolicy(options)
        return Chain(
            policy, state, self.thin, conditional, (schedule or PaperPolicy()).refresh_every
        )

    def stat_types(self, conditional: bool, estimated: bool, unnormalised: bool) -> dict[str, Any]:
        """Name the numeric sample stats. Those shared with PyMC's Metropolis have its types."""
        types: dict[str, Any] = dict.fromkeys(
            ("accepted", "accept", "accept_rate", "model_logp"), np.float64
        )
        types |= {"evaluations": np.int64, "nan_logp": np.int64}
        if self.options.walk is None:
            types["proposal_id"] = np.int64
            if not conditional:
                types["log_weight"] = np.float64
                types |= {"improper_prior": np.bool_} if unnormalised else {}
        if estimated:
            types |= {"importance_draws": np.int64, "loglik_variance": np.float64}
        return types


def _factor_of(covariance: Floats) -> Floats:
    scales = np.sqrt(np.abs(np.diag(covariance)))
    if not (np.abs(covariance - covariance.T) <= 1e-6 * np.outer(scales, scales)).all():
        raise ValueError("`initial_cov` must be finite and symmetric.")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("`initial_cov` must be positive definite.") from None


def parcel_of(chain: Chain, layout: Layout) -> Parcel | None:
    """Publish a tuned chain's proposal, if it has one."""
    if chain.sweep is None or chain.sweep.jump is None:
        return None
    return Parcel.of(Proposal(chain.sweep.jump.proposal, layout, chain.history))


def stat_values(block: Block, chain: Chain, proposal_id: int) -> dict[str, Array | float]:
    """Return every stat of `Recipe.stat_types`, as an array or as one value for all draws."""
    draws, importance = block.draws, chain.importance
    return {
        "accepted": draws.accepted,
        "accept": draws.acceptance,
        "accept_rate": block.accept_rate,
        "model_logp": draws.logp,
        "evaluations": draws.evaluations,
        "nan_logp": draws.invalid,
        "proposal_id": proposal_id,
        "log_weight": draws.log_weight,
        "improper_prior": True,
        "importance_draws": importance.draws if importance else 0,
        "loglik_variance": importance.noise_variance if importance else 0.0,
    }
