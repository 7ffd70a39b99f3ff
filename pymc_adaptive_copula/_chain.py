"""One Markov chain. The step methods and `sample` are both thin adapters round it."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from . import _findings
from ._adaptation.importance import Importance
from ._adaptation.policy import NEVER, Policy
from ._adaptation.problem import Density
from ._adaptation.search import Progress
from ._arrays import Floats
from ._blas import single_threaded_blas
from ._monitor import Monitor
from ._transitions.state import Draws, LogDensity, State
from ._transitions.sweep import Sweep


@dataclass(frozen=True, eq=False)
class Block:
    """Draws as they are handed out.

    Attributes
    ----------
    draws : Draws
        Here `evaluations` and `invalid` are running totals.
    accept_rate : ndarray
        The running acceptance rate, which starts again after tuning.
    warnings : list
        (position, message) pairs.
    """

    draws: Draws
    accept_rate: Floats
    warnings: list[tuple[int, str]]


class Chain:
    """A chain's whole state. The target and the generator are passed in, so it can be copied.

    The draws depend on the seed and on when tuning ends, never on the sizes asked of `advance`.

    Parameters
    ----------
    policy : Policy or None
        None for a chain whose tuning is over.
    conditional : bool
        Whether other steps move the target between draws.
    refresh_every : int
        Draws between updates of the importance densities, if the likelihood is estimated.
    """

    def __init__(
        self,
        policy: Policy | None,
        state: State,
        thin: int,
        conditional: bool,
        refresh_every: int = 100,
    ) -> None:
        self.policy, self.state, self.thin, self.conditional = policy, state, thin, conditional
        self.sweep: Sweep | None = None
        self.importance: Importance | None = None
        self.history: list[Progress] = []
        self.findings: list[str] = []
        self.monitor: Monitor | None = None
        self.evaluations, self.invalid = 1.0, 0.0
        self.tuning = policy is not None
        self._refresh_every = refresh_every
        self._since_refresh: list[Floats] = []
        self._policy_spent = 0
        self._accepted, self._counted = 0.0, 0
        # Draws to hand out before making more, and whether they are only a replayed search.
        self._queue: Draws | None = None
        self._latest: Draws | None = None
        self._replaying = False
        self._before = state.point

    def advance(self, density: Density, rng: np.random.Generator, limit: int) -> Block:
        """Return at least one draw and at most `limit`."""
        # Single draws of a compound step are too small for BLAS to thread.
        with nullcontext() if limit == 1 and not self.policy else single_threaded_blas:
            if self._queue is None:
                self._queue = self._make_draws(density, rng, limit)
        draws, self._queue = self._queue, None
        if len(draws) > limit:
            draws, self._queue = draws[:limit], draws[limit:]
        self._latest = draws if self.tuning else None
        return self.describe(draws)

    def end_tuning(self, density: Density, rng: np.random.Generator, unused: int = 0) -> None:
        """Freeze the chain. The last `unused` draws handed out come again, as kept draws."""
        policy = self.policy
        assert policy is not None
        if self._replaying:
            self._queue, self._replaying = None, False
        elif unused:
            assert self._latest is not None
            self._queue = self._latest[-unused:]
        with single_threaded_blas:
            while self.sweep is None:
                self._prepare(policy, density, rng)
            # An update that falls due among draws made ahead lies beyond the end of tuning.
            if self._queue is None:
                self._adapt(policy, density, rng)
                policy.finish(rng)
                self._take_sweep(policy)
        self.history, self.findings = policy.history, list(policy.findings)
        if self.importance and not self.importance.noise_variance < 1:
            noise = self.importance.noise_variance, self.importance.draws
            self.findings.append(_findings.noisy_likelihood(*noise))
        self.policy, self.tuning, self._since_refresh = None, False, []
        self._accepted, self._counted = 0.0, 0

    def relocate(self, density: Density, point: Floats) -> None:
        """Go on from `point`, or under a changed target, after another step has moved."""
        self.state = State(point, float(self._log_density(density)(point[None])[0]))
        self.evaluations += 1
        self._queue, self._replaying = None, False

    def fork(self, rng: np.random.Generator) -> "Chain":
        """Return a chain with this one's tuning and position, and random numbers of its own."""
        assert self.sweep is not None and not self.tuning
        other = Chain(None, self.state, self.thin, self.conditional)
        other.sweep, other.importance = self.sweep.reseeded(rng), self.importance
        other.history, other.evaluations = self.history, 0.0
        return other

    def describe(self, draws: Draws) -> Block:
        """Add the running acceptance rate and any warnings to the next draws."""
        totals = np.concatenate([[self._accepted], draws.accepted]).cumsum()[1:]
        rate = totals / np.arange(self._counted + 1, self._counted + len(draws) + 1)
        self._accepted, self._counted = float(totals[-1]), self._counted + len(draws)
        if self.tuning:
            return Block(draws, rate, [])
        assert self.sweep is not None
        warnings = []
        if self.monitor is None:
            self.monitor = Monitor(self.sweep.jump is not None and not self.conditional)
            warnings = [(0, message) for message in self.findings]
        if self.conditional and self.sweep.walk:
            # Rejected jumps do no harm in a compound step so long as the local moves get on.
            moved = (draws.points != self._before).any(axis=1)
            return Block(
                draws, rate, warnings + self.monitor.observe(replace(draws, accepted=moved))
            )
        return Block(draws, rate, warnings + self.monitor.observe(draws))

    def _make_draws(self, density: Density, rng: np.random.Generator, limit: int) -> Draws:
        policy, self._replaying = self.policy, False
        if policy is not None and self.sweep is None:
            self._prepare(policy, density, rng)
            while self.conditional and self.sweep is None:
                self._prepare(policy, density, rng)
            replay = None if self.conditional or self.importance else policy.warmup
            if replay or self.sweep is None:
                # Until the chain is ready each stage takes one tuning draw, so progress shows.
                self._replaying = True
                return self._totalled(replay or Draws.resting(self.state))
        if policy is not None:
            self._adapt(policy, density, rng)
            limit = min(limit, policy.next_update - policy.observed, self._until_refresh())

        assert self.sweep is not None
        self._before = self.state.point
        self.state, draws = self.sweep.run(
            self.state, limit * self.thin, self._log_density(density)
        )
        draws = draws.grouped(self.thin)
        if policy is not None:
            policy.observe(draws)
            self._since_refresh += [draws.points] if self.importance else []
        return self._totalled(draws)

    def _totalled(self, draws: Draws) -> Draws:
        evaluations = self.evaluations + draws.evaluations.cumsum()
        invalid = self.invalid + draws.invalid.cumsum()
        self.evaluations, self.invalid = float(evaluations[-1]), float(invalid[-1])
        return replace(draws, evaluations=evaluations, invalid=invalid)

    def _log_density(self, density: Density) -> LogDensity:
        if self.importance is None:
            return density
        settings = self.importance.settings
        return lambda points: density.estimate(points, settings)[:, 0]

    def _prepare(self, policy: Policy, density: Density, rng: np.random.Generator) -> None:
        self.state = policy.prepare(density, self.state, rng)
        self._take_sweep(policy)
        if self.sweep is not None and density.groups:
            typical = policy.typical
            points = self.state.point[None] if typical is None else typical.resample(rng, 40)
            self.importance = Importance.start(density, np.unique(points, axis=0), rng)
            self.relocate(density, self.state.point)
        policy.typical = None

    def _until_refresh(self) -> int:
        if self.importance is None:
            return NEVER
        return self._refresh_every - sum(map(len, self._since_refresh))

    def _adapt(self, policy: Policy, density: Density, rng: np.random.Generator) -> None:
        """Make the updates that are due."""
        if self.importance and self._until_refresh() == 0:
            iterates, self._since_refresh = np.concatenate(self._since_refresh), []
            self.importance = self.importance.refreshed(density, iterates, rng)
        if policy.observed >= policy.next_update:
            policy.update(density, self.state, rng)
        self._take_sweep(policy)

    def _take_sweep(self, policy: Policy) -> None:
        self.evaluations += policy.spent - self._policy_spent
        self._policy_spent = policy.spent
        if policy.sweep is not self.sweep:
            self.sweep, self.state = policy.sweep, State(self.state.point, self.state.logp)
