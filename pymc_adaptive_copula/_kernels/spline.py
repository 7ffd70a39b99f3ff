"""Monotone maps, one per coordinate, whose inverses and slopes are exact.

Between knots a map is a ratio of quadratics that matches the value and slope at both ends.
Beyond the outer knots it is linear. A coordinate marked `affine` is linear throughout.
"""

import math

import numpy as np

from .._arrays import Array, Floats
from . import vector_math
from .jit import inlined, kernel

KNOTS = 129
# Each coordinate is mapped for this many points at a time, whose rows stay in the cache.
_TILE = 128


@inlined
def _interval(knots: Floats, value: float) -> int:
    """Find the interval that holds `value`, by a bisection with no branch to mispredict."""
    index, step = 0, (KNOTS - 1) // 2
    while step:
        index += step * (knots[index + step] <= value)
        step >>= 1
    return index


@kernel
def forward(
    scores: Floats, score_knots: Floats, knots: Floats, slopes: Floats, affine: Array
) -> Floats:
    """Map copula scores, (point, coordinate), to points."""
    count, dim = scores.shape
    points = np.empty((count, dim))
    for tile in range(-(-count // _TILE) * dim):
        j, start = tile % dim, tile // dim * _TILE
        values, slope, stop = knots[j], slopes[j], min(start + _TILE, count)
        if affine[j]:
            for n in range(start, stop):
                points[n, j] = values[KNOTS // 2] + slope[0] * scores[n, j]
            continue
        for n in range(start, stop):
            z = scores[n, j]
            if not score_knots[0] < z < score_knots[-1]:
                end = 0 if z < 0.0 else KNOTS - 1
                points[n, j] = values[end] + slope[end] * (z - score_knots[end])
                continue
            i = _interval(score_knots, z)
            width, rise = score_knots[i + 1] - score_knots[i], values[i + 1] - values[i]
            secant, t = rise / width, (z - score_knots[i]) / width
            hump = t * (1.0 - t)
            bend = slope[i] + slope[i + 1] - 2.0 * secant
            fraction = (secant * t * t + slope[i] * hump) / (secant + bend * hump)
            points[n, j] = values[i] + rise * fraction
    return points


@kernel
def inverse(
    points: Floats, score_knots: Floats, knots: Floats, slopes: Floats, affine: Array
) -> tuple[Floats, Floats]:
    """Map points to copula scores. Also return each point's log of det(d point / d score)."""
    count, dim = points.shape
    scores = np.empty((count, dim))
    log_volume = np.zeros(count)
    stretch = np.empty(count)
    for tile in range(-(-count // _TILE) * dim):
        j, start = tile % dim, tile // dim * _TILE
        values, slope, stop = knots[j], slopes[j], min(start + _TILE, count)
        if affine[j]:
            log_slope, shrink = math.log(slope[0]), 1.0 / slope[0]
            for n in range(start, stop):
                scores[n, j] = (points[n, j] - values[KNOTS // 2]) * shrink
                log_volume[n] += log_slope
            continue
        for n in range(start, stop):
            x = points[n, j]
            if not values[0] < x < values[-1]:
                end = 0 if x <= values[0] else KNOTS - 1
                scores[n, j] = score_knots[end] + (x - values[end]) / slope[end]
                stretch[n] = slope[end]
                continue
            i = _interval(values, x)
            width, rise = score_knots[i + 1] - score_knots[i], values[i + 1] - values[i]
            secant, fraction = rise / width, (x - values[i]) / rise
            # The odds t / (1 - t) solve a quadratic. Its root is taken without cancellation.
            tilt = slope[i + 1] * fraction - slope[i] * (1.0 - fraction)
            root = abs(tilt) + math.sqrt(tilt**2 + 4.0 * secant**2 * fraction * (1.0 - fraction))
            above = root if tilt > 0.0 else 2.0 * secant * fraction
            below = 2.0 * secant * (1.0 - fraction) if tilt > 0.0 else root
            scale = 1.0 / (above + below)
            t, rest = above * scale, below * scale
            scores[n, j] = score_knots[i] + t * width
            stretch[n] = (slope[i + 1] * t * t + 2.0 * secant * t * rest + slope[i] * rest**2) * (
                secant / (secant * (t * t + rest**2) + (slope[i] + slope[i + 1]) * t * rest)
            ) ** 2
        for n in range(start, stop):
            log_volume[n] += vector_math.log(stretch[n])
    return scores, log_volume
