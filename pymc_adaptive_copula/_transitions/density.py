"""What transitions and tuning know of the target."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._arrays import Floats
from .._kernels.player import Workspace

_NO_TAPE: Workspace = (np.empty((0, 1), np.int64), np.empty(0), np.empty(0, np.int64))


class Density:
    """A log density of flat, unconstrained points. No row's value depends on the other rows.

    Attributes
    ----------
    prior_centre, prior_spread : ndarray
        Roughly where the prior lies; NaN where that is unknown.
    integrated : int
        The number of effects that `estimate` integrates out; 0 if there is no `estimate`.
    costly : bool
        Whether it runs a user's own code.
    price, usual_price : int
        The most evaluations of the model that one value can take, and what one near the mode does.
    """

    integrated = 0
    costly = False
    price = usual_price = 1

    def __init__(self, function: Callable[[Floats], Floats], dim: int) -> None:
        self._function = function
        self.prior_centre = self.prior_spread = np.full(dim, np.nan)

    def __call__(self, points: Floats) -> Floats:
        """Return the log density of each row."""
        return self._function(points)

    def charged(self, points: Floats) -> tuple[Floats, int]:
        """Return the log density of each row, and the evaluations of the model that they took."""
        return self(points), len(points)

    def again(self, point: Floats) -> float:
        """Evaluate a point anew, even if its value is known."""
        return self.at(point)

    def label(self, column: int) -> str:
        """Name a coordinate for the user."""
        return f"parameter {column}"

    def at(self, point: Floats) -> float:
        """Return the log density of one point, as `workspace` would."""
        return float(self(point[None])[0])

    def workspace(self) -> AbstractContextManager[Workspace]:
        """Lend the tape that compiled moves call, or an empty one if they must ask `at`."""
        return nullcontext(_NO_TAPE)

    def estimate(self, points: Floats, settings: Floats) -> Floats:
        """Return, per row, an estimated log density, the effects' means, and their mean squares."""
        raise NotImplementedError

    def grouping(self) -> Any:
        """Return the `Grouping` of effects that are independent across groups, or None."""
        return None
