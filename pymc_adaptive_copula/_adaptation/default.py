"""The default policy: all adaptation happens before the first draw, on a budget of its own."""

from dataclasses import replace

import numpy as np

from .. import _findings
from .._kernels.scan import scan_singles
from .._proposals.ellipticals import Ellipticals
from .._proposals.increments import LocalIncrements, ridge_directions
from .._proposals.weighted import WeightedSample
from .._transitions.state import Draws, State
from .._transitions.sweep import Sweep
from .policy import Policy
from .pool import Round, relative
from .problem import Density, Meter, Options
from .search import MOST_DIMENSIONS, Search

_WARMUP_DRAWS = 1000


class DefaultPolicy(Policy):
    """Runs a `Search`, then chooses how many moves of each kind make a draw."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.search: Search | None = None

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """Run one stage of the search."""
        budget = self.options.budget_for(len(state.point))
        self.search = search = self.search or Search(self.options, state, budget)
        search.advance(density, rng)
        self.spent = search.spent
        if not search.done:
            return state
        self.search, self.history = None, search.history
        meter = Meter(density)
        self.findings = review(search, meter)
        self.spent += meter.spent
        self.typical = posterior_sample(search)
        self._begin(search, rng)
        return pick_start(search, rng) or state

    def _begin(self, search: Search, rng: np.random.Generator) -> None:
        latest = search.pool.rounds[-1]
        acceptance = max(latest.acceptance, 0.01)
        # Each draw should be worth about a third of an independent one, within reason.
        jumps = int(np.clip((2 - acceptance) / acceptance / 2.5, 1 if acceptance > 0.6 else 2, 8))
        if search.patches is not None and len(search.peaks) <= 1:
            # One mode that needs patches is curved, and its far ends are covered least well.
            jumps = max(jumps, 2)
        thin_places = search.patches is not None and (acceptance < 0.66 or latest.efficiency < 0.5)
        walks = 0
        if thin_places or acceptance < 0.25:
            jumps, walks = max(jumps, 3), int(np.clip(search.dim // 3, 2, 6))
        self.sweep = Sweep.build(
            rng,
            search.proposal,
            local_increments(search),
            antithetic=self.options.antithetic,
            jumps=jumps,
            walks=walks,
        )
        if not walks:
            self.warmup = _scan(latest, rng)


def posterior_sample(search: Search) -> WeightedSample:
    """Return the best stand-in for the posterior that a finished search has."""
    if search.sample is not None:
        return search.sample
    points = search.pool.points
    return WeightedSample.normalised(points, np.ones(len(points)))


def local_increments(search: Search) -> LocalIncrements:
    """Shape local moves like the patches, or like the whole posterior if there are none."""
    if search.patches is None:
        return LocalIncrements(Ellipticals.single(*posterior_sample(search).moments), np.ones(1))
    return LocalIncrements(search.patches.components, search.patches.weights)


def pick_start(search: Search, rng: np.random.Generator) -> State | None:
    """Resample one evaluated point, so that the chain starts close to equilibrium."""
    pool = search.pool
    weights = relative(pool.log_weights)
    if not weights.any():
        return State(search.peaks[0].point, search.peaks[0].logp) if search.peaks else None
    index = rng.choice(len(weights), p=weights / weights.sum())
    return State(pool.points[index].copy(), float(pool.logp[index]))


def _scan(latest: Round, rng: np.random.Generator) -> Draws | None:
    """Run an independence chain over a round that is already evaluated."""
    first = int(np.argmax(latest.logp > -np.inf))
    rows = np.r_[first, np.arange(min(len(latest.logp), _WARMUP_DRAWS))]
    log_weights = (latest.logp - latest.logq)[rows]
    held, accepted, acceptance = scan_singles(log_weights, rng.random(len(rows) - 1))
    free, held = np.zeros(len(held)), rows[held]
    draws = Draws(latest.points[held], latest.logp[held], accepted, acceptance, free, free, free)
    return replace(draws, log_weight=log_weights[1:]) if log_weights[0] > -np.inf else None


def review(search: Search, meter: Meter) -> list[str]:
    """Return the warnings that a finished search calls for."""
    if search.ran_away or _never_falls_off(search, meter):
        return [_findings.improper()]
    fit = search.history[-1].acceptance, search.history[-1].efficiency
    if search.options.walk is not None or min(fit) > (0.15 if search.exhausted else 0.02):
        return []
    found = [_findings.too_many_dimensions(search.dim, *fit)] if search.dim > 50 else []
    if search.exhausted and search.dim <= MOST_DIMENSIONS:
        return [*found, _findings.budget_spent(search.spent, *fit)]
    return found or [_findings.poor_fit(*fit)]


def _never_falls_off(search: Search, meter: Meter) -> bool:
    """Look 50 SDs out along the ridges and principal axes. Proper priors need no such look."""
    sample = search.sample
    if sample is None or not np.isnan(meter.density.prior_spread).any():
        return False
    mean, factor = sample.moments
    axes = factor @ np.linalg.svd(factor / sample.sds[:, None])[2].T
    steps = 50 * np.concatenate([axes.T, ridge_directions(factor)][: 1 + (sample.dim > 1)])
    typical = sample.weights @ search.pool.usable_logp
    return bool(meter(mean + np.concatenate([steps, -steps])).max() > typical - 2)
