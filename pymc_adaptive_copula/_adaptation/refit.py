"""Turns importance samples into a better proposal."""

import numpy as np

from .._arrays import Floats
from .._kernels.elliptical import mix
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals, invert_factor
from .._proposals.increments import ridge_directions
from .._proposals.mixtures import Mixture
from .._proposals.weighted import WeightedSample, cholesky
from .pool import relative
from .problem import Meter

PATCH_DOF = 12.0
MOST_PATCHES = 40
_RIDGE_STEPS = np.array([4.5, 7.0, 10.5, 16.0, -4.5, -7.0, -10.5, -16.0])


def steadied(sample: WeightedSample, factor: Floats) -> tuple[WeightedSample, float]:
    """Shrink a sample's covariance towards the Laplace one, as far as noise explains the gap.

    Also returns the variance that the remaining noise adds to a fitted proposal's log weights.
    """
    mean, own_factor = sample.moments
    whitener = invert_factor(factor)
    vectors, stretches, _ = np.linalg.svd(whitener @ own_factor)
    # Balanced draws cancel most of the noise that equal weights would have.
    noise = sample.dim * (sample.dim + 1) * (1 / sample.size - 0.8 / len(sample.weights))
    logs = np.log(np.maximum(stretches, 1e-150))
    shrinkage = min(noise / max(4 * logs @ logs, 1e-300), 1.0)
    if shrinkage > 0.02:
        adjustment = factor @ (vectors * np.exp(-shrinkage * logs)) @ vectors.T @ whitener
        sample = WeightedSample(mean + (sample.points - mean) @ adjustment.T, sample.weights)
    return sample, noise / 2 * (1 - shrinkage / 2)


def reweighted(blend: Blend, sample: WeightedSample, logp: Floats, floors: Floats) -> Blend:
    """Choose the blend's weights, above `floors`, to make the importance weights vary least."""
    logq, shares = mix(blend.log_terms(sample.points), blend.log_weights)
    ratios = relative(logp - logq)
    # A lone wild ratio would otherwise decide everything.
    cap = np.exp(sample.weights @ np.log(ratios + 1e-300)) * np.sqrt(sample.size)
    urgency = sample.weights * np.minimum(ratios, cap)
    free = np.full(len(floors), 1 / len(floors)) / 2 + blend.weights / 2
    for _ in range(12):
        weights = floors + (1 - floors.sum()) * free
        density = (weights / blend.weights) @ shares + 1e-300
        free = free * (shares @ (urgency / density**2) / blend.weights + 1e-300) ** 0.8
        free /= free.sum()
    return Blend(blend.copula, blend.components, floors + (1 - floors.sum()) * free)


def ridge_patches(meter: Meter, mean: Floats, factor: Floats, blend: Blend, height: float) -> Ellipticals:
    """Probe far along each parameter's ridge, and cover what `blend` is missing there.

    `height` is the log density that the probes are compared with.
    """
    directions = ridge_directions(factor)
    dim = len(mean)
    points = (mean + _RIDGE_STEPS[:, None, None] * directions).reshape(-1, dim)
    centre, spread = meter.density.prior_centre, meter.density.prior_spread
    # Only the nearest probes go where the prior has no mass.
    remote = (np.abs(points - centre) > 6 * spread + np.abs(mean - centre)).any(axis=1)
    remote &= np.repeat(np.abs(_RIDGE_STEPS) > 5, dim)
    excess = np.full(len(points), -np.inf)
    excess[~remote] = meter(points[~remote]) - height
    thinness = excess - blend.logpdf(points) + blend.logpdf(mean[None])
    mass = np.where((excess > np.log(5e-5)) & (thinness > 2.0), np.exp(np.minimum(excess, 50)), 0)
    mass = mass.reshape(2, -1, dim)
    steps = _RIDGE_STEPS.reshape(2, -1)
    means, factors = [], []
    totals = mass.sum(axis=1)
    for flat in np.argsort(-totals, axis=None)[: min(np.count_nonzero(totals), MOST_PATCHES // 2)]:
        side, axis = divmod(flat, dim)
        distance = steps[side] @ mass[side, :, axis] / totals[side, axis]
        stretch = distance / 2.5 * directions[axis]
        means.append(mean + distance * directions[axis])
        factors.append(cholesky(factor @ factor.T + np.outer(stretch, stretch)))
    shape = len(means), dim
    return Ellipticals(np.reshape(means, shape), np.reshape(factors, (*shape, dim)), np.full(len(means), PATCH_DOF))


def grown(
    patches: Mixture, sample: WeightedSample, log_ratios: Floats, count: int, rng: np.random.Generator
) -> Mixture:
    """Add `count` components where the target most exceeds the proposal."""
    urgency = sample.weights * relative(log_ratios)
    count = min(count, np.count_nonzero(urgency / urgency.sum()))
    seeds = sample.points[rng.choice(len(urgency), count, replace=False, p=urgency / urgency.sum())]
    parents = patches.components[patches.memberships(seeds)[0].argmax(axis=0)]
    # Part of the way out: in many dimensions most of one point's offset is noise.
    means = parents.means + (seeds - parents.means) * max(0.5, min(1.0, 2 / np.sqrt(sample.dim)))
    new = Ellipticals(means, parents.factors, np.full(count, PATCH_DOF))
    return patches.extended(new, count / (count + len(patches)) / 2)
