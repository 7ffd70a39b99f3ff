"""Probes far along each parameter's ridge, where rare modes of sparse priors lie.

On its ridge one parameter moves and the others follow by regression. A slab mode beside a
spike is many SDs away in that one direction, where a round proposal almost never lands.
"""

import numpy as np

from .._arrays import Floats
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.increments import ridge_directions
from .._proposals.weighted import cholesky
from .problem import Meter
from .refit import MOST_PATCHES, PATCH_DOF

_DISTANCES = np.array([4.5, 7.0, 10.5, 16.0])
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


def ridge_patches(
    meter: Meter, mean: Floats, factor: Floats, proposal: Blend, log_evidence: float
) -> Ellipticals:
    """Return components that cover the mass on the ridges that `proposal` is missing."""
    dim = len(mean)
    points, logp = probe_ridges(meter, mean, factor)
    logp -= log_evidence
    top = -np.log(np.diag(factor)).sum() - dim / 2 * np.log(2 * np.pi)
    mass = np.where(logp - proposal.logpdf(points) > 4.0, np.exp(np.minimum(logp - top, 50)), 0.0)
    mass = mass.reshape(2, -1, dim)
    # What counts is the share of the parameter's variance that is at stake.
    stakes = _DISTANCES**2 @ mass
    count = min(np.count_nonzero(stakes > 0.02), MOST_PATCHES // 2)
    means, factors = np.empty((count, dim)), np.empty((count, dim, dim))
    directions = ridge_directions(factor)
    for index, place in enumerate(np.argsort(-stakes, axis=None)[:count]):
        side, axis = divmod(place, dim)
        distance = np.average(_STEPS.reshape(2, -1)[side], weights=mass[side, :, axis])
        stretch = distance / 2.5 * directions[axis]
        means[index] = mean + distance * directions[axis]
        factors[index] = cholesky(factor @ factor.T + np.outer(stretch, stretch))
    return Ellipticals(means, factors, np.full(count, PATCH_DOF))
