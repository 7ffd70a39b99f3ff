"""K-harmonic means, and the univariate normal mixtures that are fitted with it."""

import math

import numpy as np

from .._arrays import Floats
from . import vector_math
from .jit import kernel

_BINS = 64
_CLUSTER_STEPS = 10
_POLISH_STEPS = 30


@kernel
def harmonic_memberships(points: Floats, weights: Floats, centres: Floats) -> Floats:
    """Move `centres` in place by k-harmonic means of power 3, and return (cluster, point) shares.

    Points far from every centre pull hardest, so the result depends little on the start, and
    a point that a chain repeats many times cannot capture a cluster.
    """
    count, dim = points.shape
    clusters = len(centres)
    shares = np.empty((clusters, count))
    sums, pulls = np.empty((clusters, dim)), np.empty(clusters)
    for _ in range(_CLUSTER_STEPS):
        sums[:] = 0.0
        pulls[:] = 1e-300
        for n in range(count):
            cubes = fifths = 0.0
            for k in range(clusters):
                square = 1e-8
                for j in range(dim):
                    square += (points[n, j] - centres[k, j]) ** 2
                cube = 1.0 / (square * math.sqrt(square))
                shares[k, n] = cube / square
                cubes += cube
                fifths += shares[k, n]
            for k in range(clusters):
                pull = weights[n] * shares[k, n] / cubes**2
                pulls[k] += pull
                for j in range(dim):
                    sums[k, j] += pull * points[n, j]
                shares[k, n] /= fifths
        for k in range(clusters):
            for j in range(dim):
                # A full step overshoots at powers above 2.
                centres[k, j] = 0.5 * (centres[k, j] + sums[k, j] / pulls[k])
    return shares


@kernel
def summarise_in_bins(standardised: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mass, mean and variance of each occupied bin. Bins widen towards the tails."""
    masses, means, variances = np.zeros(_BINS), np.zeros(_BINS), np.zeros(_BINS)
    for n, x in enumerate(standardised):
        index = min(int(0.5 * _BINS * (1.0 + x / (2.0 + abs(x)))), _BINS - 1)
        masses[index] += weights[n]
        means[index] += weights[n] * x
        variances[index] += weights[n] * x * x
    used = 0
    for index in range(_BINS):
        mass = masses[index]
        if mass > 1e-12:
            masses[used], means[used] = mass, means[index] / mass
            variances[used] = max(variances[index] / mass - means[used] ** 2, 0.0)
            used += 1
    return masses[:used], means[:used], variances[:used]


@kernel
def fit_binned_mixture(
    masses: Floats, means: Floats, variances: Floats, components: int, size: float
) -> tuple[Floats, float]:
    """Fit normals to bins that stand for `size` draws.

    Returns
    -------
    parameters : ndarray
        Rows of weights, means and standard deviations.
    log_likelihood : float
        Per draw, without the constant of the normal density.
    """
    bins = len(masses)
    centres = np.empty((components, 1))
    index, below = 0, masses[0]
    for k in range(components):
        while below < (k + 0.5) / components and index < bins - 1:
            index += 1
            below += masses[index]
        centres[k, 0] = means[index] + 1e-3 * k
    shares = harmonic_memberships(means.reshape(bins, 1), masses, centres)

    parameters = np.empty((3, components))
    totals = np.empty(bins)
    for _ in range(_POLISH_STEPS):
        totals[:] = 1e-300
        for k in range(components):
            weight, first, second = 1e-300, 0.0, 0.0
            for n in range(bins):
                mass = masses[n] * shares[k, n]
                weight += mass
                first += mass * means[n]
                second += mass * (means[n] ** 2 + variances[n])
            mean = first / weight
            # One imagined draw at a tenth of the overall scale stops a component collapsing.
            variance = (max(second - first * mean, 0.0) * size + 0.01) / (weight * size + 1.0)
            sd = math.sqrt(variance)
            parameters[0, k], parameters[1, k], parameters[2, k] = weight, mean, sd
            height, decay = weight / sd, -0.5 / variance
            for n in range(bins):
                square = (means[n] - mean) ** 2 + variances[n]
                shares[k, n] = height * vector_math.exp(decay * square)
                totals[n] += shares[k, n]
        for k in range(components):
            for n in range(bins):
                shares[k, n] /= totals[n]
    log_likelihood = 0.0
    for n in range(bins):
        log_likelihood += masses[n] * math.log(totals[n])
    return parameters, log_likelihood
