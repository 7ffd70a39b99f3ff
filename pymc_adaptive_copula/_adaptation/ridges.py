"""Probes far along each parameter's ridge, where rare modes of sparse priors lie.

On its ridge one parameter moves and the others follow by regression. A slab mode beside a
spike is many SDs away in that one direction, where a round proposal almost never lands.
"""

import numpy as np

from .._arrays import Floats
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals, invert_factor
from .._proposals.increments import ridge_directions
from .._proposals.weighted import cholesky
from .problem import Meter
from .refit import MOST_PATCHES, PATCH_DOF

_DISTANCES = np.array([4.5, 7.0, 10.5, 16.0])
_TAIL_DISTANCE, _NUDGE, _LOG_EXCESS, _MOST_COVERS = 3.5, 0.2, 1.3, 4
_STEPS = np.r_[_DISTANCES, -_DISTANCES]


def probe_ridges(meter: Meter, mean: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Return the probes, ordered by step and then by parameter, and the log density at each."""
    dim = len(mean)
    points = (mean + _STEPS[:, None, None] * ridge_directions(factor)).reshape(-1, dim)
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    # Only the nearest probes go where the prior has no mass.
    remote = (np.abs(points - centre) > 6 * spread + np.abs(mean - centre)).any(axis=1)
    remote &= np.repeat(np.abs(_STEPS) > _DISTANCES[0], dim)
    logp = np.full(len(points), -np.inf)
    logp[~remote] = meter(points[~remote])
    return points, logp


def _climb_sideways(
    meter: Meter, mean: Floats, factor: Floats, places: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """Take gradient steps across the ridges, from which a tail may curve away.

    `places` are whitened by `mean` and `factor`, and `heights` are their log densities.
    """
    dim, places, heights = len(mean), places.copy(), heights.copy()
    outward = places / np.linalg.norm(places, axis=1, keepdims=True)
    for _ in range(2):
        nudged = (places[:, None] + _NUDGE * np.eye(dim)).reshape(-1, dim)
        slopes = (meter(mean + nudged @ factor.T).reshape(-1, dim) - heights[:, None]) / _NUDGE
        slopes = np.where(np.isfinite(slopes), slopes + _NUDGE / 2, 0.0)
        slopes -= outward * (slopes * outward).sum(axis=1, keepdims=True)
        slopes *= 2 / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 2)
        trials = places[:, None] + np.array([0.4, 1.2])[:, None] * slopes[:, None]
        tried = meter(mean + trials.reshape(-1, dim) @ factor.T).reshape(-1, 2)
        rows = np.flatnonzero(tried.max(axis=1) > heights)
        best = tried[rows].argmax(axis=1)
        places[rows], heights[rows] = trials[rows, best], tried[rows, best]
    return places, heights


def ridge_patches(
    meter: Meter, mean: Floats, factor: Floats, proposal: Blend, log_evidence: float
) -> Ellipticals:
    """Return components that cover the mass on the ridges that `proposal` is missing."""
    dim = len(mean)
    points, logp = probe_ridges(meter, mean, factor)
    top = -np.log(np.diag(factor)).sum() - dim / 2 * np.log(2 * np.pi)
    # A far probe that is unexpectedly high may lie beside a mode that moves several parameters.
    far = np.repeat(np.abs(_STEPS) > _DISTANCES[0], dim) & (logp - log_evidence > top - 16)
    far = np.flatnonzero(far & (logp - log_evidence - proposal.logpdf(points) > 4.0))
    if len(far := far[np.argsort(-logp[far])[:MOST_PATCHES]]):
        places = (points[far] - mean) @ invert_factor(factor).T
        places, logp[far] = _climb_sideways(meter, mean, factor, places, logp[far])
        points[far] = mean + places @ factor.T
    logp -= log_evidence
    mass = np.where(logp - proposal.logpdf(points) > 4.0, np.exp(np.minimum(logp - top, 50)), 0.0)
    mass = mass.reshape(2, -1, dim)
    # What counts is the share of the parameter's variance that is at stake.
    stakes = _DISTANCES**2 @ mass
    count = min(int(np.count_nonzero(stakes > 0.02)), MOST_PATCHES // 2)
    means, factors = np.empty((count, dim)), np.empty((count, dim, dim))
    for index, place in enumerate(np.argsort(-stakes, axis=None)[:count]):
        side, axis = divmod(place, dim)
        along = points.reshape(2, -1, dim, dim)[side, :, axis]
        means[index] = np.average(along, axis=0, weights=mass[side, :, axis])
        stretch = (means[index] - mean) / 2.5
        factors[index] = cholesky(factor @ factor.T + np.outer(stretch, stretch))
    return Ellipticals(means, factors, np.full(count, PATCH_DOF))


def tail_covers(
    meter: Meter, mean: Floats, factor: Floats, log_evidence: float
) -> list[Ellipticals]:
    """Return components over the few tails that most exceed those of a normal approximation.

    Importance samples seldom reach such a tail, and a chain that does reach it sticks there.
    """
    dim = len(mean)
    outward = factor / np.linalg.norm(factor, axis=1)[:, None]
    places = _TAIL_DISTANCE * np.concatenate([outward, -outward])
    heights = meter(mean + places @ factor.T)
    places, heights = _climb_sideways(meter, mean, factor, places, heights)
    top = log_evidence - np.log(np.diag(factor)).sum() - dim / 2 * np.log(2 * np.pi)
    heights -= top
    excess = heights + (places**2).sum(axis=1) / 2
    covers: list[Ellipticals] = []
    while len(covers) < _MOST_COVERS and (wanted := (excess > _LOG_EXCESS) & (heights > -7)).any():
        place = places[np.where(wanted, excess, -np.inf).argmax()]
        offset = factor @ place
        shape = cholesky(factor @ factor.T + np.outer(offset, offset) / 16)
        covers.append(Ellipticals.single(mean + 0.8 * offset, shape, 10.0))
        excess[places @ place > 0.7 * np.linalg.norm(places, axis=1) * np.linalg.norm(place)] = 0
    return covers
