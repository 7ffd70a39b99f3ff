"""Climbs to modes from many starts at once, by function values alone.

This is implicit filtering (Kelley 2011): quasi-Newton steps on differences that span about one
posterior standard deviation, along a basis that is kept close to the posterior's own axes. So
scales and correlations do not matter, kinks are smoothed over, and every request is a batch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, Floats
from .peaks import Peak
from .problem import Meter

# A step this long means that the density does not fall off at all.
LONGEST_STEP = 1e30
# A step is about one SD long if its second difference is within this factor of one.
_CALIBRATED = 5.0
# One try may shorten or lengthen a step by this much: the density may be far from quadratic.
_RESCALING = 1e-2, 10.0
# Far from the mode, a drop below this share of the log density would be lost in rounding.
_ROUNDING = 1e-10
# A line search tries these multiples of Newton's step, then longer or shorter ones, this often.
_MULTIPLES, _LONGER, _SHORTER = (
    np.array([0.15, 0.4, 1, 2]),
    np.array([2.0, 4]),
    np.array([0.2, 0.03]),
)
_LINE_TRIES, _SHORTEST_MULTIPLE = 12, 1e-4
# The trust region, in SDs: the larger of a fixed length and a multiple of the last step.
_TRUSTED, _TRUST_GROWTH = 30.0, 10.0
# A step that gains less has stalled: the mode is within an SD. A few stalls end any climb.
_STALL, _MOST_STALLS = 0.3, 4
# A Hessian that changes no step by this factor can be trusted, and with it the stall.
_SETTLED = 2.0
# Height that is won while this much log mass is lost leads into a spike, such as a funnel's neck.
_SPIKE, _MERE_SPIKE = 20.0, 5.0
# The prior's bulk, in its SDs. A step may cross that, or double a distance that is greater.
_BULK = 4.0
_MOST_DIFFERENCES_AT_ONCE = 2**20


@dataclass(eq=False)
class Climbers:
    """Climbs that advance in step. Every array has one row for each.

    Attributes
    ----------
    bases : ndarray
        As in `Peak`.
    heat : ndarray
        The drop that differences aim at. It grows with the gains, to span the kinks a step crosses.
    moved, slopes, pace : ndarray
        The last step and the slopes at its start, both in the basis, and the recent gain a step.
    best_points, best_logp, best_bases, best_mass : ndarray
        The place on the way with the largest Laplace mass.
    """

    points: Floats
    logp: Floats
    bases: Floats
    strides: Floats
    heat: Floats
    moved: Floats
    slopes: Floats
    pace: Floats
    stalled: Array
    stalls: Floats
    settled: Array
    best_points: Floats
    best_logp: Floats
    best_bases: Floats
    best_mass: Floats

    @classmethod
    def start(cls, points: Floats, logp: Floats, basis: Floats, strides: Any = 0.0) -> "Climbers":
        """Set out with one basis, and first steps of `strides` SDs at most."""
        zero, bases = np.zeros(len(points)), np.repeat(basis[None], len(points), axis=0)
        motion = zero + strides / _TRUST_GROWTH, zero + 1, 0 * points, 0 * points, zero + np.inf
        best = points.copy(), logp.copy(), bases.copy(), zero - np.inf
        return cls(
            points.copy(), logp.copy(), bases, *motion, zero > 0, zero.copy(), zero > 0, *best
        )

    def __len__(self) -> int:
        return len(self.logp)

    def __getitem__(self, chosen: Array) -> "Climbers":
        return self if chosen.all() else Climbers(*(array[chosen] for array in vars(self).values()))

    def ends(self, meter: Meter, tries: int) -> list[tuple[Peak, Peak]]:
        """List each summit with the peak that stands for it: itself, unless it is a mere spike."""
        if (rough := ~self.settled).any() and 2 * self.points[rough].size <= meter.left:
            where = (
                self.points[rough],
                self.logp[rough],
                self.bases[rough] * np.sqrt(meter.resolution),
            )
            self.bases[rough] *= calibrate(meter, *where, tries, meter.resolution)[0][..., None]
        summits = map(Peak, self.points, self.logp.tolist(), self.bases)
        heaviest = map(Peak, self.best_points, self.best_logp.tolist(), self.best_bases)
        return [
            (top, best if mass > top.log_mass + _MERE_SPIKE else top)
            for top, best, mass in zip(summits, heaviest, self.best_mass)
        ]

    def advance(
        self, meter: Meter, tries: int, measure: bool
    ) -> tuple["Climbers | None", "Climbers"]:
        """Take one step. Returns the climbs that have ended, and those that go on.

        The Hessian is measured where a climb has stalled, and everywhere if `measure`.
        """
        self.heat = np.maximum(self.heat, meter.resolution)
        reach = np.sqrt(self.heat)[:, None]
        steps = self.bases * reach[..., None]
        scales, around = calibrate(meter, self.points, self.logp, steps, tries, self.heat)
        self.bases *= scales[..., None]
        self.moved, self.slopes = self.moved / scales, self.slopes * scales
        mass = self.logp + np.linalg.slogdet(self.bases)[1]
        # Steps that are still too long would overrate the mass.
        drops = (
            _curvatures(*(around - self.logp[:, None]))
            / np.maximum(self.heat, _ROUNDING * np.abs(self.logp))[:, None]
        )
        best = (
            (mass > self.best_mass)
            & (drops < _CALIBRATED).all(axis=1)
            & (self.heat < _CALIBRATED * meter.resolution)
        )
        self.best_points[best], self.best_logp[best] = self.points[best], self.logp[best]
        self.best_bases[best], self.best_mass[best] = self.bases[best], mass[best]
        ended = (self.settled & (scales == 1).all(axis=1)) | (self.stalls >= _MOST_STALLS)
        ended |= mass < self.best_mass - _SPIKE - self.points.shape[1]
        ended |= ~(np.abs(self.bases).max(axis=(1, 2)) < LONGEST_STEP)
        going = self[~ended]
        if len(going):
            going._step(meter, around[:, ~ended], measure)
        return (self[ended] if ended.any() else None), going

    def _step(self, meter: Meter, around: Floats, measure: bool) -> None:
        (count, dim), reach = self.points.shape, np.sqrt(self.heat)[:, None]
        # A step to a neighbour is the fallback where differences mislead, as beside a kink.
        sides, changes = around.transpose(1, 0, 2).reshape(count, -1), around - self.logp[:, None]
        rows, side = np.arange(count), sides.argmax(axis=1)
        sidestep = self.bases[rows, side % dim] * np.where(side[:, None] < dim, reach, -reach)

        slopes = _slopes(*changes) / reach
        change = _secant_update(self.moved, self.slopes - slopes, _curvatures(*changes) / reach**2)
        measured = self.stalled | measure
        affordable = measured.sum() * dim * (dim + 1) < meter.left
        if affordable and measured.any():
            change[measured] = _whitening(meter, self[measured])
        self.bases, self.slopes = change @ self.bases, (change @ slopes[..., None])[..., 0]

        trusted = np.maximum(_TRUSTED, _TRUST_GROWTH * self.strides)
        newton = self.slopes * np.minimum(1, trusted / (_lengths(self.slopes) + 1e-300))[:, None]
        step = (newton[:, None] @ self.bases)[:, 0]
        multiples, logp = _line_search(meter, self.points, self.logp, step)
        aside = sides[rows, side] > logp
        self.moved = np.where(aside, 0.0, multiples)[:, None] * newton
        self.points = self.points + np.where(aside[:, None], sidestep, multiples[:, None] * step)
        self.strides = np.where(self.moved.any(axis=1), _lengths(self.moved), self.strides)
        logp = np.maximum(sides[rows, side], logp)
        self.logp, gain = logp, logp - self.logp
        self.pace = np.where(self.pace < np.inf, np.maximum(gain, self.pace / 2), gain)

        self.stalled = (gain < _STALL * self.heat) & (self.heat == meter.resolution)
        cooled = self.heat / np.where(gain > self.heat, 2, 10)
        self.heat = np.maximum(np.maximum(1, cooled), 4 * np.minimum(self.heat, gain / dim))
        steady = (np.abs(np.log(_lengths(change))) < np.log(_SETTLED)).all(axis=1)
        self.settled = self.stalled & measured & affordable & steady
        self.stalls = self.stalls + (self.stalled & (measured | (not affordable)))


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt((vectors * vectors).sum(axis=-1))


def calibrate(
    meter: Meter, points: Floats, logp: Floats, bases: Floats, tries: int, heat: Any = 1.0
) -> tuple[Floats, Floats]:
    """Rescale each step until the log density drops by about `heat` / 2 on either side.

    Returns the factor for each step, and the log densities either side, as (side, climb, step).
    """
    count, dim = points.shape
    steps, owners = bases.reshape(-1, dim), np.arange(count * dim) // dim
    wanted = np.maximum(heat, _ROUNDING * np.abs(logp))[owners]
    scales, around = np.ones(len(steps)), np.empty((2, len(steps)))
    too_short, too_long, open_ = 0 * scales, np.inf * scales, np.arange(len(steps))
    for attempt in range(tries):
        offsets, origins = steps[open_] * scales[open_, None], points[owners[open_]]
        values = meter(np.concatenate([origins + offsets, origins - offsets]))
        around[:, open_] = values = values.reshape(2, -1)
        drop = _curvatures(*(values - logp[owners[open_]])) / wanted[open_]
        unsettled = ~((drop > 1 / _CALIBRATED) & (drop < _CALIBRATED))
        unsettled &= np.abs(offsets).max(axis=1) < LONGEST_STEP
        open_, drop = open_[unsettled], drop[unsettled]
        if attempt == tries - 1 or not 0 < 2 * len(open_) <= meter.left:
            break
        too_short[open_[drop < 1]] = scales[open_[drop < 1]]
        too_long[open_[~(drop < 1)]] = scales[open_[~(drop < 1)]]
        guess = scales[open_] * np.clip(drop**-0.5, *_RESCALING)
        low, high = too_short[open_], too_long[open_]
        scales[open_] = np.where((low > 0) & (high < np.inf), np.sqrt(low * high), guess)
    return scales.reshape(count, dim), around.reshape(2, count, dim)


def _curvatures(ahead: Floats, behind: Floats) -> Floats:
    """Return absolute second differences. Beside a wall, the drop on the open side stands in."""
    both = np.abs(ahead + behind)
    return np.where(both < np.inf, both, 2 * np.abs(np.maximum(ahead, behind)))


def _slopes(ahead: Floats, behind: Floats) -> Floats:
    """Return first differences. Beside a wall, only a slope that leads away from it counts."""
    central = (ahead - behind) / 2
    return np.where(np.isfinite(central), central, np.maximum(ahead, 0) - np.maximum(behind, 0))


def _secant_update(moved: Floats, slope_drop: Floats, curvatures: Floats) -> Floats:
    """Return BFGS's change of a basis in which the Hessian was the identity.

    Without a last step, the change rests on the `curvatures` along the basis alone.
    """
    bend, square = (moved * slope_drop).sum(axis=1)[:, None], (moved * moved).sum(axis=1)[:, None]
    # A straight slope says little of scale, so the stretch is limited like any other.
    pull = moved * np.minimum(np.sqrt(square / bend), _RESCALING[1]) / square - slope_drop / bend
    pull = np.where(bend > 1e-6 * np.sqrt(square) * _lengths(slope_drop)[:, None], pull, 0.0)
    diagonal = np.where(square > 0, 1.0, np.clip(curvatures, 1 / _CALIBRATED, 1e100) ** -0.5)
    return diagonal[..., None] * np.eye(moved.shape[1]) + pull[..., None] * moved[:, None]


def _whitening(meter: Meter, at: Climbers) -> Floats:
    """Measure each Hessian in its basis, and return the change that makes it the identity."""
    count, dim = at.points.shape
    # Longer steps average over more kinks, whose noise adds up with the dimension.
    radius = np.clip(np.sqrt(dim) / 2, 0.7, 2.5) * np.sqrt(at.heat)[:, None]

    def curvatures(steps: Floats) -> Floats:
        offsets = radius[..., None] * steps
        around = at.points[:, None] + np.array([offsets, -offsets])
        values = meter(around.reshape(-1, dim)).reshape(2, count, -1) - at.logp[:, None]
        return -values.sum(axis=0) / radius**2

    measured = curvatures(at.bases)
    diagonal = np.where(np.isfinite(measured) & (np.abs(measured) > 1e-3), measured, 1.0)
    hessians, pairs = diagonal[..., None] * np.eye(dim), np.array(np.triu_indices(dim, 1))
    size = max(_MOST_DIFFERENCES_AT_ONCE // (count * dim), 1)
    for i, j in (pairs[:, n : n + size] for n in range(0, pairs.shape[1], size)):
        cross = curvatures((at.bases[:, i] + at.bases[:, j]) / np.sqrt(2))
        cross -= (measured[:, i] + measured[:, j]) / 2
        limit = np.sqrt(np.abs(diagonal[:, i])) * np.sqrt(np.abs(diagonal[:, j]))
        hessians[:, j, i] = np.where(np.isfinite(cross), np.clip(cross, -limit, limit), 0.0)
    values, vectors = np.linalg.eigh(hessians)
    # A negative eigenvalue shows how large the errors are; nothing smaller can be believed.
    values = np.maximum(np.abs(values), np.clip(-values[:, :1], _RESCALING[0] ** 2, 1.0))
    return vectors.mT / np.sqrt(values)[..., None]


def _line_search(
    meter: Meter, points: Floats, logp: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """Return the best multiple of each step that was tried, and its log density."""
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    room = np.maximum(_BULK * spread, np.abs(points - centre)) / np.abs(steps)
    longest = np.fmin.reduce(room, axis=1, initial=np.inf)
    best, best_logp, open_ = np.zeros(len(points)), logp.copy(), np.flatnonzero(steps.any(axis=1))
    multiples = np.minimum(longest[open_, None] / _MULTIPLES[-1], 1) * _MULTIPLES
    for _ in range(_LINE_TRIES):
        if not len(open_):
            break
        trials = points[open_, None] + multiples[..., None] * steps[open_, None]
        values = meter(trials.reshape(-1, points.shape[1])).reshape(multiples.shape)
        rows, top = np.arange(len(open_)), values.argmax(axis=1)
        better = values[rows, top] > best_logp[open_]
        best[open_[better]] = multiples[rows, top][better]
        best_logp[open_[better]] = values[rows, top][better]
        shortest, found = multiples.min(axis=1), best[open_]
        longer = better & (found == multiples[:, -1]) & (found >= 1)
        longer &= found * _LONGER[-1] <= longest[open_]
        again = longer | ((found == 0) & (shortest > _SHORTEST_MULTIPLE))
        multiples = np.where(
            longer[:, None], found[:, None] * _LONGER, shortest[:, None] * _SHORTER
        )
        open_, multiples = open_[again], multiples[again]
    return best, best_logp
