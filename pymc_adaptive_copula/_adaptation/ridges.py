"""Probes far along each parameter's ridge, where the rare modes of sparse priors lie.

On its ridge one parameter moves and the others follow by regression. A slab beside a spike is many
SDs away in that one direction, where no round proposal lands.
"""

import numpy as np

from .._arrays import Floats
from .._proposals.distribution import Distribution
from .._proposals.increments import ridge_directions
from .._proposals.weighted import cholesky
from .peaks import Peak
from .problem import Meter

_DISTANCES = np.array([4.5, 7.0, 10.5, 16.0])
# Only the nearest probes go this many prior SDs further from the prior's centre than the peak is.
_REMOTE = 6.0
# A probe deserves a climb if it drops by under this share of what a normal density would.
_SHALLOW = 1 / 6
# A probe is uncovered if the target exceeds the proposal there by this many nats...
UNCOVERED = 3.0
# ...and needs a component if such probes hold this share of the parameter's variance.
_STAKE = 0.01


def _probe(meter: Meter, mean: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Return the probes and their log densities, as (ridge and side, distance)."""
    directions = ridge_directions(factor)
    points = mean + np.vstack([directions, -directions])[:, None] * _DISTANCES[:, None]
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    remote = (np.abs(points - centre) > _REMOTE * spread + np.abs(mean - centre)).any(axis=2)
    remote[:, 0] = False
    logp = np.full(remote.shape, -np.inf)
    logp[~remote] = meter(points[~remote])
    return points, logp


def promising_probes(meter: Meter, peak: Peak) -> tuple[Floats, Floats]:
    """Return the highest of the far probes on each ridge that has high ground, and its height."""
    points, logp = _probe(meter, peak.point, peak.factor)
    logp[
        (peak.logp - logp > _SHALLOW * _DISTANCES**2 / 2) | (_DISTANCES[0] == _DISTANCES)
    ] = -np.inf
    rows = np.flatnonzero(logp.max(axis=1) > -np.inf)
    return points[rows, logp[rows].argmax(axis=1)], logp[rows].max(axis=1)


def uncovered_ridges(
    meter: Meter, mean: Floats, factor: Floats, proposal: Distribution, log_evidence: float
) -> list[tuple[float, Floats, Floats]]:
    """List the mass, mean and factor of what `proposal` misses on the ridges of one component."""
    points, logp = _probe(meter, mean, factor)
    logp -= log_evidence
    thin = logp - proposal.logpdf(points.reshape(-1, len(mean))).reshape(logp.shape) > UNCOVERED
    top = -np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
    masses = np.where(thin, np.exp(np.minimum(logp - top, 50)), 0.0)
    found = []
    for ridge in np.flatnonzero(masses @ _DISTANCES**2 > _STAKE):
        middle = np.average(points[ridge], axis=0, weights=masses[ridge])
        # The new component reaches back to the old one at three of its SDs.
        stretch = (middle - mean) / 3
        shape = cholesky(factor @ factor.T + np.outer(stretch, stretch))
        found.append((float(masses[ridge].sum()), middle, shape))
    return found
