"""Adaptation of the random walk: a running covariance, under either policy."""

import numpy as np

from .._arrays import Floats
from .._proposals.increments import WalkScales
from .._proposals.weighted import cholesky
from .._transitions.state import Draws, State
from .._transitions.sweep import Sweep
from .default import DefaultPolicy, posterior_sample
from .policy import Policy
from .problem import Density, Options
from .search import Search
from .start import laplace_start


class RunningCovariance(Policy):
    """Section 2.1: a fixed small step for `initial` draws, then the iterates' covariance too."""

    def __init__(self, options: Options, initial: int | None = None) -> None:
        super().__init__(options)
        self._initial = initial
        self._fixed = self.mean = self._scatter = np.empty(0)
        self._count = 0.0
        self._unmerged: list[Floats] = []

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """Start at the user's mean and covariance, or else at a Laplace approximation."""
        state, _, factor, self.spent = laplace_start(density, state, self.options, rng)
        self.begin(state.point, factor, 0.0, rng)
        return state

    def begin(self, mean: Floats, factor: Floats, count: float, rng: np.random.Generator) -> None:
        """Start from moments that count for `count` iterates."""
        self._fixed, self.mean, self._count = factor, mean, count
        self._scatter = count * factor @ factor.T
        self._rebuild(factor if count else None, rng)
        if not count:
            self.next_update = self._initial or max(100, 2 * len(mean) ** 2)

    def observe(self, draws: Draws) -> None:
        """Keep the iterates until the next update, whose result then ignores how they came."""
        super().observe(draws)
        self._unmerged.append(draws.points)

    @property
    def factor(self) -> Floats:
        """The Cholesky factor of the running covariance."""
        return cholesky(self._scatter / self._count)

    def update(self, density: Density, state: State, rng: np.random.Generator) -> None:
        """Merge the new iterates into the running moments."""
        iterates, self._unmerged = np.concatenate(self._unmerged), []
        mean, total = iterates.mean(axis=0), self._count + len(iterates)
        shift, centred = mean - self.mean, iterates - mean
        between = np.outer(shift, shift) * self._count * len(iterates) / total
        self._scatter = self._scatter + centred.T @ centred + between
        self.mean, self._count = self.mean + shift * len(iterates) / total, total
        self._rebuild(self.factor, rng)

    def _rebuild(self, running: Floats | None, rng: np.random.Generator) -> None:
        # One more iterate changes the covariance by 1 / n, so updates can thin out as n grows.
        interval = int(np.clip(self._count // 100, 20, 2000))
        increments = (self.options.walk or WalkScales()).increments(self._fixed, running)
        self.sweep = Sweep.build(rng, increments=increments, block_size=max(interval, 128))
        self.next_update = self.observed + interval


class SearchedCovariance(RunningCovariance, DefaultPolicy):
    """The default policy: the running covariance starts from the search's estimate."""

    def __init__(self, options: Options, conditional: bool) -> None:
        super().__init__(options)
        self._conditional = conditional

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """Run one stage of the search."""
        return DefaultPolicy.prepare(self, density, state, rng)

    def _begin(self, search: Search, rng: np.random.Generator) -> None:
        sample = posterior_sample(search)
        # A random walk needs about 3d iterates for each effective draw. The first conditional
        # of a compound step says little about the later ones.
        size = 3.0 if self._conditional else sample.size
        self.begin(*sample.moments, 3 * sample.dim * size, rng)
