"""What tuning knows of the user's wishes and of its budget, and what it reports."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, as_floats
from .._proposals.distribution import Distribution
from .._proposals.families import CopulaFamily, NormalMixtureFamily
from .._proposals.increments import WalkScales
from .._transitions.density import Density

# The default budget is ample for every posterior that an independence sampler can fit at all.
_BASE_BUDGET, _BUDGET_PER_COVARIANCE, _LARGEST_BUDGET = 300_000, 100, 1_500_000
# A second difference has 2.4 times the noise of a value, and should be known to a quarter.
_NOISE_MULTIPLE = 10.0
# Plans allow for values that cost this many times the usual, where some cost more than others.
_DEARER = 3


class Meter:
    """Counts evaluations, and never makes more than `budget`.

    NaN and +inf become -inf, and so do the points that the budget does not cover.

    Attributes
    ----------
    resolution : float
        The change in log density that counts as one nat, which is more if the density is noisy.
    """

    def __init__(self, density: Density, budget: int, spent: int = 0, noise: float = 0.0) -> None:
        self.density, self.budget, self.spent = density, budget, spent
        self.resolution = max(1.0, _NOISE_MULTIPLE * noise)

    @property
    def left(self) -> int:
        """The points that can probably still be evaluated."""
        spare, density = self.budget - self.spent - self.density.price, self.density
        return max(1 + spare // min(density.price, _DEARER * density.usual_price), 0)

    def __call__(self, points: Floats) -> Floats:
        # A search that runs away must not hand infinities to a user's code.
        values, rows = np.full(len(points), -np.inf), np.isfinite(points).all(axis=1).nonzero()[0]
        while len(rows) and (sure := (self.budget - self.spent) // self.density.price) > 0:
            batch, rows = rows[:sure], rows[sure:]
            values[batch], cost = self.density.charged(as_floats(points.take(batch, axis=0)))
            self.spent += cost
        return np.where(values < np.inf, values, -np.inf)


@dataclass(frozen=True)
class Progress:
    """How the proposal of one round of tuning did."""

    evaluations: int
    acceptance: float
    efficiency: float


@dataclass(frozen=True, eq=False)
class Options:
    """A sampler's settings, already checked.

    Attributes
    ----------
    family : type
        The reference density of a component. A random walk uses it only to explore.
    walk : WalkScales or None
        Set for the random walk sampler.
    budget : int or None
        The most evaluations before the first kept draw; None scales it to the dimension.
    mean, factor : ndarray or None
        The user's starting mean, and the Cholesky factor of their covariance.
    warm_start : Distribution or None
        A proposal from an earlier run.
    chains : int
        How many chains will rely on this tuning.
    thrifty : bool
        Whether a value of the density costs so much more than a draw that tuning should use few.
    noise : float
        The SD of the log density from call to call.
    frugal : bool
        Whether the policy is the frugal one.
    """

    family: type[CopulaFamily] | type[NormalMixtureFamily]
    walk: WalkScales | None = None
    antithetic: bool = False
    fixed_component: bool = False
    budget: int | None = None
    mean: Floats | None = None
    factor: Floats | None = None
    warm_start: Distribution | None = None
    chains: int = 1
    thrifty: bool = False
    noise: float = 0.0
    frugal: bool = False

    def budget_for(self, dim: int) -> int:
        """Return what tuning may spend, after the one evaluation of the starting point."""
        usual = min(_BASE_BUDGET + _BUDGET_PER_COVARIANCE * dim**2, _LARGEST_BUDGET)
        return (usual * self.chains if self.budget is None else self.budget) - 1
