"""What adaptation knows of the target and of the user's wishes."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._arrays import Floats, as_floats
from .._proposals.blend import Blend
from .._proposals.families import CopulaFamily, NormalMixtureFamily
from .._proposals.increments import WalkScales


class Density(Protocol):
    """A target, as a function of a batch of flat, unconstrained points.

    Attributes
    ----------
    prior_centre, prior_spread : ndarray
        Roughly where the prior lies; NaN where that is unknown.
    groups : int
        The number of effects that `estimate` integrates out; 0 if there is no `estimate`.
    """

    prior_centre: Floats
    prior_spread: Floats
    groups: int

    def __call__(self, points: Floats) -> Floats:
        """Return the log density of each row."""

    def estimate(self, points: Floats, settings: Floats) -> Floats:
        """Return, per row, an estimated log density, the effects' means, and their mean squares."""


class Meter:
    """Counts a search's evaluations, and turns NaN and +inf into -inf."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self.spent = 0

    def __call__(self, points: Floats) -> Floats:
        finite = np.isfinite(points)
        if not finite.all():
            # A search that runs away must not hand infinities to a user's code.
            usable, values = finite.all(axis=1), np.full(len(points), -np.inf)
            values[usable] = self(points[usable])
            return values
        self.spent += len(points)
        values = self.density(as_floats(points))
        return np.where(values < np.inf, values, -np.inf)


@dataclass(frozen=True, eq=False)
class Options:
    """A sampler's settings, already checked.

    Attributes
    ----------
    family : type
        The independence proposal. A random walk uses it only to explore.
    walk : WalkScales or None
        Set for the random walk sampler.
    budget : int or None
        The most evaluations that the default policy may spend; None scales it to the dimension.
    mean, factor : ndarray or None
        The user's starting mean, and the Cholesky factor of their covariance.
    warm_start : Blend or None
        A proposal from an earlier run.
    """

    family: type[CopulaFamily] | type[NormalMixtureFamily]
    walk: WalkScales | None = None
    antithetic: bool = False
    fixed_component: bool = False
    budget: int | None = None
    mean: Floats | None = None
    factor: Floats | None = None
    warm_start: Blend | None = None

    def budget_for(self, dim: int) -> int:
        """Return the budget of evaluations."""
        return min(300_000 + 100 * dim**2, 1_500_000) if self.budget is None else self.budget
