"""Densities and moments of mixtures of multivariate normal and t distributions."""

import math

import numpy as np

from .._arrays import Floats
from . import vector_math
from .jit import kernel, summing_kernel

# Points are transposed in tiles, so that the innermost loops run over points in L1 cache.
_TILE = 128


@kernel
def log_densities(
    points: Floats, means: Floats, whiteners: Floats, dofs: Floats, log_constants: Floats
) -> tuple[Floats, Floats]:
    """Return each component's log density and squared distance, both (component, point).

    `whiteners` are inverse Cholesky factors. Infinite degrees of freedom mean a normal.
    """
    count, dim = points.shape
    densities = np.empty((len(means), count))
    distances = np.zeros((len(means), count))
    centred = np.empty((dim, min(_TILE, count)))
    whitened = np.empty(_TILE)
    for start in range(0, count, _TILE):
        size = min(_TILE, count - start)
        for k in range(len(means)):
            distance = distances[k, start : start + size]
            for i in range(dim):
                mean = means[k, i]
                for n in range(size):
                    centred[i, n] = points[start + n, i] - mean
                    whitened[n] = 0.0
                for j in range(0, i, 2):
                    first, second = whiteners[k, i, j], whiteners[k, i, j + 1]
                    for n in range(size):
                        whitened[n] += first * centred[j, n] + second * centred[j + 1, n]
                unpaired = whiteners[k, i, i] if i % 2 == 0 else 0.0
                for n in range(size):
                    distance[n] += (whitened[n] + unpaired * centred[i, n]) ** 2
    for k in range(len(means)):
        dof, constant = dofs[k], log_constants[k]
        if math.isinf(dof):
            for n in range(count):
                densities[k, n] = constant - 0.5 * distances[k, n]
        else:
            power, inverse = 0.5 * (dof + dim), 1.0 / dof
            for n in range(count):
                densities[k, n] = constant - power * vector_math.log1p(distances[k, n] * inverse)
    return densities, distances


@kernel
def mix(log_terms: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    """Return a mixture's log density per point, and each component's share of it."""
    components, count = log_terms.shape
    largest = np.full(count, -1e300)
    for k in range(components):
        for n in range(count):
            largest[n] = max(largest[n], log_terms[k, n] + log_weights[k])
    shares = np.empty((components, count))
    total = np.zeros(count)
    for k in range(components):
        log_weight = log_weights[k]
        for n in range(count):
            shares[k, n] = vector_math.exp(log_terms[k, n] + log_weight - largest[n])
            total[n] += shares[k, n]
    for n in range(count):
        largest[n] += vector_math.log(total[n])
        total[n] = 1.0 / max(total[n], 1e-300)
    for k in range(components):
        for n in range(count):
            shares[k, n] *= total[n]
    return largest, shares


@summing_kernel
def weighted_moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance under each row of `weights`, skipping negligible points."""
    count, dim = points.shape
    means = np.zeros((len(weights), dim))
    covariances = np.zeros((len(weights), dim, dim))
    scaled = np.empty((dim, _TILE))
    for k in range(len(weights)):
        weight, mean, covariance = weights[k], means[k], covariances[k]
        total = 0.0
        for n in range(count):
            total += weight[n]
        negligible = 1e-4 * total / count
        total = 1e-300
        for n in range(count):
            if weight[n] > negligible:
                total += weight[n]
                for i in range(dim):
                    mean[i] += weight[n] * points[n, i]
        for i in range(dim):
            mean[i] /= total
        size = 0
        for n in range(count):
            if weight[n] > negligible:
                root = math.sqrt(weight[n] / total)
                for i in range(dim):
                    scaled[i, size] = root * (points[n, i] - mean[i])
                size += 1
            if size == _TILE or n == count - 1:
                for i in range(dim):
                    for j in range(i + 1):
                        product = 0.0
                        for m in range(size):
                            product += scaled[i, m] * scaled[j, m]
                        covariance[i, j] += product
                        covariance[j, i] = covariance[i, j]
                size = 0
    return means, covariances
