"""Finds a mode and its curvature from function values alone.

Differences are taken over about one posterior standard deviation, along a basis that the climb
keeps close to the posterior's own axes. So scales and correlations do not matter, kinks are
smoothed over, and every request is a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Floats
from .._proposals.ellipticals import invert_factor
from .problem import Meter

# A step this long means that the density does not fall off at all.
LONGEST_STEP = 1e30
_MULTIPLES = np.array([0.15, 0.4, 1.0, 2.0])


@dataclass(frozen=True, eq=False)
class Peak:
    """A point, and steps (the rows of `basis`) that are uncorrelated and one SD long there."""

    point: Floats
    logp: float
    basis: Floats

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the covariance, found without squaring its condition number."""
        upper = np.linalg.qr(self.basis, mode="r")
        diagonal = np.diag(upper)
        floor = np.maximum(1e-15 * np.linalg.norm(upper, axis=0), 1e-150)
        factor = upper.T * np.where(diagonal < 0, -1.0, 1.0)
        np.fill_diagonal(factor, np.maximum(np.abs(diagonal), floor))
        return factor

    @cached_property
    def log_mass(self) -> float:
        """The Laplace estimate of the peak's mass, without the constant."""
        return self.logp + float(np.linalg.slogdet(self.basis)[1])

    @cached_property
    def _whitener(self) -> Floats:
        return invert_factor(self.factor).T

    def distances(self, points: Floats) -> Floats:
        """Return how many standard deviations away each point is."""
        return np.linalg.norm((points - self.point) @ self._whitener, axis=-1)

    def holds(self, points: Floats, logp: Floats | float) -> Any:
        """Whether each point lies in this peak's bulk, and no higher than its top."""
        return (self.distances(points) < 1 + np.sqrt(len(self.point))) & (logp < self.logp + 1)


def calibrate(
    meter: Meter, point: Floats, logp: float, basis: Floats, tries: int, heat: float = 1.0
) -> tuple[Floats, Floats, Floats]:
    """Rescale each step until the log density drops by about `heat` / 2 on either side.

    Returns the factor for each step, and the changes in log density ahead and behind.
    """
    dim = len(point)
    # Far from the mode, rounding error in logp would swamp a drop of one.
    wanted = max(heat, 1e-10 * abs(logp))
    scales, too_short, too_long = np.ones(dim), np.zeros(dim), np.full(dim, np.inf)
    ahead, behind = np.empty((2, dim))
    open_ = np.arange(dim)
    for attempt in range(tries):
        steps = basis[open_] * scales[open_, None]
        changes = meter(point + np.concatenate([steps, -steps])) - logp
        ahead[open_], behind[open_] = changes.reshape(2, -1)
        drop = _curvatures(ahead, behind)[open_] / wanted
        unsettled = ~((drop > 0.2) & (drop < 5.0)) & (np.abs(steps).max(axis=1) < LONGEST_STEP)
        open_, drop = open_[unsettled], drop[unsettled]
        if attempt == tries - 1 or not len(open_):
            break
        longer = drop < 1
        too_short[open_[longer]] = scales[open_[longer]]
        too_long[open_[~longer]] = scales[open_[~longer]]
        guess = scales[open_] * np.clip(drop**-0.5, 1e-2, 10.0)
        low, high = too_short[open_], too_long[open_]
        scales[open_] = np.where((low > 0) & (high < np.inf), np.sqrt(low * high), guess)
    return scales, ahead, behind


def _curvatures(ahead: Floats, behind: Floats) -> Floats:
    """Return absolute second differences. Beside a wall, the drop on the open side stands in."""
    both = np.abs(ahead + behind)
    return np.where(both < np.inf, both, 2 * np.abs(np.maximum(ahead, behind)))


def _slopes(ahead: Floats, behind: Floats) -> Floats:
    """Return first differences. Beside a wall, only a slope that leads away from it counts."""
    central = (ahead - behind) / 2
    return np.where(np.isfinite(central), central, np.maximum(ahead, 0) - np.maximum(behind, 0))


def _whitening(meter: Meter, point: Floats, logp: float, basis: Floats, heat: float) -> Floats:
    """Measure the Hessian in `basis`, and return the matrix that makes it `heat` times identity."""
    dim = len(point)
    # Longer steps average over more kinks, whose noise adds up with the dimension.
    radius = float(np.clip(np.sqrt(dim) / 2, 0.7, 2.5))

    def curvatures(steps: Floats) -> Floats:
        offsets = radius * np.concatenate([steps, -steps])
        return -(meter(point + offsets) - logp).reshape(2, -1).sum(axis=0) / (heat * radius**2)

    measured = curvatures(basis)
    diagonal = np.where(np.isfinite(measured) & (np.abs(measured) > 1e-3), measured, 1.0)
    hessian = np.diag(diagonal)
    rows, columns = np.triu_indices(dim, 1)
    for start in range(0, len(rows), 5000):
        i, j = rows[start : start + 5000], columns[start : start + 5000]
        cross = curvatures((basis[i] + basis[j]) / np.sqrt(2)) - (measured[i] + measured[j]) / 2
        limit = np.sqrt(np.abs(diagonal[i] * diagonal[j]))
        cross = np.where(np.isfinite(cross), np.clip(cross, -limit, limit), 0.0)
        hessian[i, j] = hessian[j, i] = cross
    values, vectors = np.linalg.eigh(hessian)
    # A negative eigenvalue shows how large the errors are; nothing smaller can be believed.
    values = np.maximum(np.abs(values), max(1e-4, min(-values[0], 1.0)))
    return vectors.T / np.sqrt(values)[:, None]


def _line_search(meter: Meter, point: Floats, logp: float, step: Floats) -> tuple[float, float]:
    """Return the best multiple of `step` that was tried, and its log density."""
    best, best_logp, multiples = 0.0, logp, _MULTIPLES
    for attempt in range(12):
        values = meter(point + multiples[:, None] * step)
        top = int(values.argmax())
        improved = values[top] > best_logp
        if improved:
            best, best_logp = float(multiples[top]), float(values[top])
        if improved and top == len(multiples) - 1 and multiples[0] > 0.1:
            multiples = best * np.array([2.0, 4.0])
        elif best == 0.0 and attempt < 2:
            multiples = multiples / 30
        else:
            break
    return best, best_logp


def climb(meter: Meter, start: Peak, limit: int, known: Sequence[Peak] = ()) -> list[Peak]:
    """Climb by BFGS steps, and measure the Hessian early on and wherever they stall.

    Stops when `meter` reaches `limit`. Returns the way up, the summit last; or nothing, if the
    climb runs into one of the `known` peaks, or cannot hope to rival them.
    """
    point, logp, basis = start.point, start.logp, start.basis
    dim = len(point)
    path: list[Peak] = []
    began = meter.spent
    moved, last_slopes = None, np.zeros(dim)
    most_mass, heat = -np.inf, 1.0
    stride, stalled, stalls, settled = 3.0, False, 0, False
    for iteration in range(300 + 20 * dim):
        reach, tries = np.sqrt(heat), 4 if iteration else 12
        scales, ahead, behind = calibrate(meter, point, logp, reach * basis, tries, heat)
        basis, slopes = basis * scales[:, None], _slopes(ahead, behind) / reach
        path.append(Peak(point, logp, basis))
        if (settled and np.all(scales == 1)) or stalls >= 4 or meter.spent >= limit:
            break
        # Height that is won while mass is lost leads into a spike, such as a funnel's neck.
        most_mass = max(most_mass, path[-1].log_mass)
        if np.abs(basis).max() > LONGEST_STEP or path[-1].log_mass < most_mass - 20 - dim:
            break
        # A step to a neighbour is the fallback where differences mislead, as beside a kink.
        neighbour = int(np.argmax(np.maximum(ahead, behind)))
        neighbour_gain = max(ahead[neighbour], behind[neighbour])
        forwards = ahead[neighbour] > behind[neighbour]
        neighbour_step = basis[neighbour] * (reach if forwards else -reach)

        affordable = meter.spent + dim**2 < limit
        measure = affordable and (stalled or (iteration == 1 and dim <= 20))
        if measure:
            change = _whitening(meter, point, logp, reach * basis, heat)
        elif moved is not None:
            change = _bfgs(moved / scales, last_slopes * scales - slopes)
        else:
            change = np.diag(np.clip(_curvatures(ahead, behind) / heat, 0.2, 1e100) ** -0.5)
        basis, slopes = change @ basis, change @ slopes

        length = float(np.linalg.norm(slopes))
        direction = slopes * min(1.0, max(30.0, 10 * stride) / max(length, 1e-300))
        multiple, new_logp, moved = 0.0, logp, None
        if length > 0.02:
            multiple, new_logp = _line_search(meter, point, logp, direction @ basis)
        if neighbour_gain > new_logp - logp:
            point, new_logp = point + neighbour_step, logp + neighbour_gain
        elif multiple:
            moved, last_slopes = multiple * direction, slopes
            point, stride = point + moved @ basis, float(np.linalg.norm(moved))
        gain, logp = new_logp - logp, new_logp
        stalled, heat = gain < 0.3 and heat == 1, _next_heat(heat, gain, dim)

        if any(peak.holds(point, logp) for peak in known):
            return []
        if known and _is_hopeless(path, known, (limit - meter.spent) / (meter.spent - began)):
            return []
        # Only a Hessian that hardly changed the basis can be trusted, and with it the stall.
        stretches = np.linalg.norm(change, axis=1)
        settled = stalled and measure and bool(np.all((stretches > 0.5) & (stretches < 2.0)))
        stalls += stalled and (measure or not affordable)
        # The path serves to find a heavier place than the summit; a few dozen points will do.
        if len(path) * dim**2 > 2_000_000:
            path = path[::2]
    return path


def _is_hopeless(path: list[Peak], known: Sequence[Peak], time_left: float) -> bool:
    """Whether twice the latest pace would end far below the known peaks.

    `time_left` is the evaluations that remain over those spent on `path`.
    """
    if len(path) < 20:
        return False
    pace = (path[-1].logp - path[-11].logp) * len(path) / 10
    lowest = min(peak.logp for peak in known)
    return path[-1].logp + 2 * pace * time_left < lowest - 100 - 10 * len(path[-1].point)


def _next_heat(heat: float, gain: float, dim: int) -> float:
    """Widen the differences while steps gain much, so that they span the kinks a step crosses."""
    return max(1.0, min(4 * heat, 4 * gain / dim), heat / (2 if gain > heat else 10))


def _bfgs(moved: Floats, slope_drop: Floats) -> Floats:
    """Return the BFGS update of a basis in which the Hessian was taken to be the identity."""
    curvature, square = moved @ slope_drop, moved @ moved
    if not curvature > 1e-6 * np.sqrt(square * (slope_drop @ slope_drop)):
        return np.eye(len(moved))
    # One update may stretch the basis tenfold at most: a straight slope says little of scale.
    pull = moved * min(float(np.sqrt(square / curvature)), 10.0) / square - slope_drop / curvature
    return np.eye(len(moved)) + np.outer(pull, moved)
