"""The default policy: all adaptation happens before the first draw, on a budget of its own."""

from dataclasses import replace

import numpy as np

from .. import _findings
from .._kernels.scan import scan_singles
from .._proposals.ellipticals import Ellipticals
from .._proposals.increments import LocalIncrements
from .._transitions.density import Density
from .._transitions.holding import HoldingSweep
from .._transitions.local import LocalSweep
from .._transitions.state import Draws, State
from .._transitions.stream import Stream
from .._transitions.sweep import BLOCK_SIZE, Sweep
from .._transitions.transition import Transition
from .modes import ModeSearch
from .noise import measure_noise
from .policy import Policy
from .pool import Round
from .problem import Meter, Options
from .review import HOPELESS, review
from .rounds import Rounds
from .tuner import Tuner

_REPLAYED_DRAWS = 1000
# Tuning must not depend on a run's length, which a checkpoint can extend, so it assumes one.
_USUAL_DRAWS, _MOST_JUMPS = 4000, 8
# Beyond this, local moves cannot save a hopeless fit, and would only delay its end.
_MOST_LOCAL_DIMENSIONS = 80
# Antithetic pairs know nothing of weights, so a fit this inefficient gets two walks in every draw.
_STICKY = 0.4
_FAIR, _TUNING_PRICE, _LEAST_PACE = 0.03, 2.0, 1.05


class DefaultPolicy(Policy):
    """Runs a `Tuner`, reviews it, and chooses the moves that make a draw."""

    _search_kind = ModeSearch

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._tuner: Tuner | None = None
        self._noticed: list[str] = []
        self.stage = "searching"

    def budget(self, dim: int) -> int:
        """See `Policy`."""
        return self.options.budget_for(dim)

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """See `Policy`."""
        tuner = self._tuner or self._new_tuner(density, state)
        tuner.spent = self.spent
        tuner.advance(density, rng)
        self.spent, self.stage, self.report.history = tuner.spent, tuner.stage, tuner.history
        if not (tuner.done and tuner.rounds):
            return state
        meter, pool = Meter(density, tuner.budget, tuner.spent), tuner.rounds.pool
        with np.errstate(all="ignore"):
            self.report.findings = self._noticed + review(tuner, meter)
        self.report.evidence = pool.log_evidence, pool.evidence_error
        self.spent, self._tuner, self.typical = meter.spent, None, tuner.typical()
        state = tuner.pick_start(rng)
        self._begin(tuner.rounds, state, rng)
        return state

    def _new_tuner(self, density: Density, state: State) -> Tuner:
        noise, calls = measure_noise(density, state)
        self.options, self.spent = replace(self.options, noise=noise), self.spent + calls
        self._costly = density.costly or density.integrated > 0
        self._noticed = [_findings.noisy_likelihood(noise)] * bool(noise)
        self._tuner = Tuner(self.options, state, self.budget(len(state.point)), self._search_kind)
        return self._tuner

    def _begin(self, rounds: Rounds, state: State, rng: np.random.Generator) -> None:
        self.transition = choose_moves(rounds, self.options, self.spent // self.options.chains, rng, self._costly)
        self.replay = replayed(rounds.pool.rounds[-1], state, rng)


def jumps_for(rounds: Rounds, spent: int) -> int:
    """Return the independence transitions in a draw, after tuning has `spent` evaluations.

    They give a usual run the most effective draws for its evaluations, tuning's included.
    """
    if rounds.pool.rounds[-1].acceptance < HOPELESS:
        return 1
    jumps, inefficiency = np.arange(1, _MOST_JUMPS + 1), rounds.inefficiency()
    correlations = ((inefficiency - 1) / (inefficiency + 1)) ** jumps
    worth = (1 - correlations) / (1 + correlations)
    return int(jumps[np.argmax(worth / (spent + _USUAL_DRAWS * jumps))])


def choose_moves(
    rounds: Rounds, options: Options, spent: int, rng: np.random.Generator, costly: bool
) -> Transition:
    """Stage four: make the transition of the kept draws."""
    latest = rounds.pool.rounds[-1]
    jumps = jumps_for(rounds, spent)
    if options.antithetic:
        walks = 2 * (latest.efficiency < _STICKY)
        # Only if each member of a pair is a draw of its own are the draws negatively correlated.
        jumps, increments = jumps if walks else 1, local_increments(rounds)
        return Sweep.build(
            rng, rounds.proposal, increments, antithetic=True, jumps=jumps, walks=walks
        )
    if latest.acceptance < HOPELESS and rounds.dim > _MOST_LOCAL_DIMENSIONS:
        return Sweep.build(rng, rounds.proposal)
    # A weight that is large by a lucky draw of the noise is no reason for local moves.
    level = rounds.pool.log_evidence + options.noise * (2 + options.noise / 2)
    if not costly and latest.efficiency > _FAIR:
        stay = (rounds.inefficiency() + 1) / 2
        pace = np.cbrt(max(stay**2 - 1, 0) * _TUNING_PRICE * spent / _USUAL_DRAWS)
        return HoldingSweep.build(rng, rounds.proposal, float(np.clip(pace, _LEAST_PACE, _MOST_JUMPS)), level)
    return LocalSweep(rounds.proposal, Stream.start(rng, BLOCK_SIZE), jumps, level)


def local_increments(rounds: Rounds) -> LocalIncrements:
    """Shape random walk moves like the components."""
    shapes = Ellipticals.stack(Ellipticals.single(fit.mean, fit.factor) for fit in rounds.fits)
    return LocalIncrements(shapes, rounds.masses)


def replayed(latest: Round, state: State, rng: np.random.Generator) -> Draws:
    """Run an independence chain over a round that is already evaluated."""
    rows = np.r_[latest.log_weights.argmax(), : min(len(latest.logp), _REPLAYED_DRAWS)]
    log_weights = latest.log_weights[rows]
    if not log_weights[0] > -np.inf:
        return Draws.resting(state)
    held, accepted, acceptance = scan_singles(log_weights, rng.random(len(rows) - 1))
    free, held = np.zeros(len(held)), rows[held]
    return Draws(
        latest.points[held], latest.logp[held], accepted, acceptance, log_weights[1:], free, free
    )
