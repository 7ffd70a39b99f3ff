"""Looks for every mode: one full climb, then cheap scouts that decide whether more are needed."""

import numpy as np

from .._arrays import Floats
from .._transitions.state import State
from .climb import Peak, calibrate, climb
from .problem import Meter, Options
from .ridges import probe_ridges

_MOST_PEAKS = 12
_FRUITLESS_CLIMBS = 2
# A peak this many nats lighter than the heaviest has no mass worth a proposal.
_NEGLIGIBLE = 15.0


def first_climb(
    meter: Meter, state: State, options: Options, rng: np.random.Generator, limit: int
) -> list[Peak]:
    """Climb from a jittered start, so that chains begin apart. Returns the path of `climb`."""
    point, logp, dim = state.point, state.logp, len(state.point)
    if options.mean is not None and not np.array_equal(options.mean, point):
        value = float(meter(options.mean[None])[0])
        if value > -np.inf:
            point, logp = options.mean, value
    if options.factor is None:
        basis = np.diag(np.maximum(0.1, 1e-8 * np.abs(point)))
        basis *= calibrate(meter, point, logp, basis, 12)[0][:, None]
    else:
        basis = options.factor.T
    for spread in (2.0, 0.5, 0.1):
        jittered = point + spread * rng.uniform(-1, 1, dim) @ basis
        value = float(meter(jittered[None])[0])
        if value > -np.inf:
            point, logp = jittered, value
            break
    return climb(meter, Peak(point, logp, basis), limit)


def representative(path: list[Peak]) -> Peak:
    """Return the summit, or the heaviest place on the way if the summit is a mere spike."""
    heaviest = max(path, key=lambda peak: peak.log_mass)
    return heaviest if heaviest.log_mass > path[-1].log_mass + 5 else path[-1]


def find_peaks(
    meter: Meter, origin: Floats, path: list[Peak], rng: np.random.Generator, limit: int
) -> list[Peak]:
    """Return the peak of `path`, and those found across valleys from it."""
    summits, peaks = [path[-1]], [representative(path)]
    dim = len(origin)
    count = 2 * int(np.clip(70 // dim, 6, 12))
    fruitless, allowance = 0, int(np.clip(meter.spent, 8 * dim**2 + 1000, 10 * dim**2 + 3000))
    for _ in range(6):
        if meter.spent + 2 * count * (dim + 8) > limit:
            break
        base = max(peaks, key=lambda peak: peak.log_mass)
        points = _scout_starts(meter, origin, base, rng, count)
        points, values = _ascend(meter, points, base)
        found = len(peaks)
        for summit in summits:
            points, values = _beyond_valley(meter, points, values, summit)
        # High ground far along a ridge deserves a climb however shallow the valley before it.
        probes, heights = probe_ridges(meter, base.point, base.factor)
        high = base.logp - heights < np.maximum(base.distances(probes), 8) ** 2 / 16
        high &= base.distances(probes) > 6
        for summit in summits:
            high &= ~summit.holds(probes, heights)
        points, values = np.concatenate([points, probes[high]]), np.r_[values, heights[high]]
        while len(points) and fruitless < _FRUITLESS_CLIMBS * len(peaks) and meter.spent < limit:
            best = int(values.argmax())
            start = Peak(points[best], values[best], base.basis)
            path = climb(meter, start, min(limit, meter.spent + allowance), summits)
            points, values = np.delete(points, best, axis=0), np.delete(values, best)
            if path:
                summits.append(path[-1])
                points, values = _beyond_valley(meter, points, values, path[-1])
            if path and _is_worth_keeping(path, peaks):
                peaks.append(representative(path))
            else:
                fruitless += 1
            if len(peaks) >= _MOST_PEAKS:
                points = points[:0]
        # Where one more mode turned up there may be others, so the scouts go out again.
        if len(peaks) in (found, _MOST_PEAKS) or len(distinct(peaks)) == 1:
            break
        count = 48
    return peaks


def distinct(peaks: list[Peak]) -> list[Peak]:
    """Sort by mass, and drop the peaks that are negligible or mere bumps on the main one."""
    main, *others = sorted(peaks, key=lambda peak: -peak.log_mass)
    return [main] + [
        peak
        for peak in others
        if peak.log_mass > main.log_mass - (_NEGLIGIBLE if main.distances(peak.point) > 8 else 2)
    ]


def heavier_peak(meter: Meter, peak: Peak, towards: Floats, limit: int) -> Peak | None:
    """Climb from well beyond `towards`, and return the result if it outweighs `peak`."""
    for stretch in (4.0, 1.0):
        point = _within_reach(meter, peak.point + stretch * (towards - peak.point), peak)
        logp = float(meter(point[None])[0])
        if logp > -np.inf:
            limit = min(limit, meter.spent + 10 * len(point) ** 2 + 3000)
            path = climb(meter, Peak(point, logp, peak.basis), limit, [peak])
            found = representative(path) if path else peak
            return found if found.log_mass > peak.log_mass + 1 else None
    return None


def _is_worth_keeping(path: list[Peak], peaks: list[Peak]) -> bool:
    """Keep a true summit unless it is negligible; keep the way into a spike only if it is best."""
    peak = representative(path)
    margin = _NEGLIGIBLE if peak is path[-1] else -1.0
    return peak.log_mass > max(known.log_mass for known in peaks) - margin


def _scout_starts(
    meter: Meter, origin: Floats, base: Peak, rng: np.random.Generator, count: int
) -> Floats:
    """Scatter opposite pairs of points: round the peak, over the prior, and round the start."""
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    normals = rng.standard_normal((count // 2, len(origin)))
    kinds = np.arange(count // 2) % 6
    offsets = np.exp(rng.uniform(np.log(5), np.log(40), (count // 2, 1))) * normals @ base.basis
    centres = np.tile(base.point, (count // 2, 1))
    over_prior, round_start = (kinds == 1) | (kinds == 4), kinds == 2
    centres[over_prior] = np.where(np.isnan(centre), origin, centre)
    offsets[over_prior] = normals[over_prior] * np.where(np.isnan(spread), 5.0, spread)
    centres[round_start], offsets[round_start] = origin, 1.5 * normals[round_start]
    return _within_reach(meter, np.concatenate([centres + offsets, centres - offsets]), base)


def _within_reach(meter: Meter, points: Floats, base: Peak) -> Floats:
    """Keep scouts where the prior or the peak has mass: a black box may fail anywhere else."""
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    sds = np.linalg.norm(base.basis, axis=0)
    low = np.minimum(centre - 3 * spread, base.point - 4 * sds)
    high = np.maximum(centre + 3 * spread, base.point + 4 * sds)
    # Clipping would put several scouts on one point, so they fold back smoothly instead.
    room = np.where(points > base.point, high - base.point, base.point - low)
    offsets = points - base.point
    folded = base.point + offsets / (1 + (offsets / room) ** 4) ** 0.25
    return np.where(np.isfinite(room), folded, points)


def _ascend(meter: Meter, points: Floats, base: Peak) -> tuple[Floats, Floats]:
    """Take two gradient steps from every point at once, in the metric of a known peak."""
    values = meter(points)
    dim, nudge = points.shape[1], 0.1
    for _ in range(2):
        away = (values > -np.inf) & ~base.holds(points, values)
        points, values = points[away], values[away]
        if not len(points):
            break
        nudged = meter((points[:, None] + nudge * base.basis).reshape(-1, dim)).reshape(-1, dim)
        slopes = np.where(nudged > -np.inf, (nudged - values[:, None]) / nudge + nudge / 2, 0.0)
        largest = np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
        steepness = np.linalg.norm(slopes / largest, axis=1, keepdims=True) + 1e-300
        # Newton's step if the curvature is the peak's, and fractions of the way home if not.
        homeward = base.distances(points)[:, None]
        newton = np.minimum(largest * steepness, 1.7 * homeward)
        lengths = np.hstack([newton, homeward * np.array([0.9, 0.3, 0.08])])
        directions = (slopes / largest / steepness) @ base.basis
        trials = _within_reach(
            meter, points[:, None] + lengths[..., None] * directions[:, None], base
        )
        tried = meter(trials.reshape(-1, dim)).reshape(lengths.shape)
        rows, best = np.arange(len(points)), tried.argmax(axis=1)
        better = tried[rows, best] > values
        points = np.where(better[:, None], trials[rows, best], points)
        values = np.where(better, tried[rows, best], values)
    return points, values


def _beyond_valley(
    meter: Meter, points: Floats, values: Floats, peak: Peak
) -> tuple[Floats, Floats]:
    """Keep the points from which the straight way to `peak` dips, or leads downhill."""
    away = ~peak.holds(points, values)
    points, values = points[away], values[away]
    fractions = np.array([0.08, 0.3, 0.55, 0.8])[:, None]
    between = points[:, None] + fractions * (peak.point - points[:, None])
    heights = meter(between.reshape(-1, len(peak.point))).reshape(-1, len(fractions))
    profile = np.column_stack([values, heights, np.full(len(values), peak.logp)])
    dips = (np.maximum.accumulate(profile, axis=1) - profile).max(axis=1, initial=0.0) > 0.5
    return points[dips], values[dips]
