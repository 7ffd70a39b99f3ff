"""Turns importance samples into a better proposal."""

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._kernels.elliptical import mix
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals, invert_factor
from .._proposals.mixtures import Mixture
from .._proposals.weighted import WeightedSample
from .pool import relative
from .problem import Options

PATCH_DOF = 12.0
MOST_PATCHES = 40


def steadied(sample: WeightedSample, factor: Floats | None) -> tuple[WeightedSample, float]:
    """Shrink a sample's covariance towards the Laplace one, as far as noise explains the gap.

    Also returns the variance that the remaining noise adds to a fitted proposal's log weights.
    """
    # Balanced draws cancel most of the noise that equal weights would have.
    noise = sample.dim * (sample.dim + 1) * (1 / sample.size - 0.8 / len(sample.weights))
    if factor is None:
        return sample, noise / 2
    mean, own_factor = sample.moments
    whitener = invert_factor(factor)
    vectors, stretches, _ = np.linalg.svd(whitener @ own_factor)
    logs = np.log(np.maximum(stretches, 1e-150))
    shrinkage = min(noise / max(4 * float(logs @ logs), 1e-300), 1.0)
    if shrinkage > 0.02:
        adjustment = factor @ (vectors * np.exp(-shrinkage * logs)) @ vectors.T @ whitener
        sample = WeightedSample(mean + (sample.points - mean) @ adjustment.T, sample.weights)
    return sample, noise / 2 * (1 - shrinkage / 2)


def flattened(sample: WeightedSample, logp: Floats) -> WeightedSample:
    """Reweight a sample to a flatter target, so that a fit to it reaches along curved tails.

    The power shrinks with the dimension, which holds the cost in acceptance roughly constant.
    """
    tilt = 0.7 / np.sqrt(sample.dim) * (sample.weights @ logp - logp)
    return WeightedSample.normalised(sample.points, sample.weights * np.exp(np.clip(tilt, -5, 6)))


def _fit_family(options: Options, sample: WeightedSample) -> tuple[Blend, Floats]:
    """Fit the sampler's own proposal. Also return the least weight that each term must keep."""
    family = options.family.around(*sample.moments).refitted(sample, sample.size, cautious=True)
    blend = family.blend()
    if blend.copula is not None:
        return blend, np.array([0.005, 0.06])
    count = (len(blend.weights) - 2) // 2
    return blend, np.r_[0.005, 0.02, np.repeat([0.005 / count, 0.01 / count], count)]


def family_proposal(
    options: Options,
    fitted: WeightedSample,
    sample: WeightedSample,
    logp: Floats,
    covers: list[Ellipticals],
    acceptance: float,
) -> Blend:
    """Fit the family to `fitted`, and its weights to `sample`, whose log densities are `logp`.

    `covers` lie over places that the sample may not show. Each keeps a small weight. The
    lower the latest `acceptance`, the more weight stays on heavier tails.
    """
    blend, floors = _fit_family(options, fitted)
    # Between the family's light and heavy tails, this term takes up most of a small misfit.
    middle = Ellipticals.single(*fitted.moments, 20.0).inflated(1 + 1 / np.sqrt(sample.dim))
    extra = Ellipticals.stack([middle, *covers])
    least = np.r_[np.interp(acceptance, [0.75, 0.88], [0.1, 0.005]), np.full(len(extra) - 1, 0.02)]
    return _reweighted(blend.extended(extra, 2 * least), np.r_[floors, least], sample, logp)


def patched_proposal(
    options: Options, patches: Mixture, sample: WeightedSample, logp: Floats
) -> Blend:
    """Blend the family, one wide t, the patches, and a heavy-tailed halo round each patch."""
    blend, floors = _fit_family(options, sample)
    wide = Ellipticals.single(sample.moments[0], 1.5 * sample.moments[1], 3.0)
    halos = patches.components.inflated(1 + 4 / np.sqrt(sample.dim))
    halos = replace(halos, dofs=np.full(len(halos), 4.0))
    evenly = (patches.weights + 1 / len(patches)) / 2
    blend = blend.extended(
        Ellipticals.stack([wide, patches.components, halos]),
        np.r_[0.02, 0.6 * patches.weights, 0.15 * evenly],
    )
    return _reweighted(blend, np.r_[floors / 2, 0.01, 0.1 * evenly, 0.1 * evenly], sample, logp)


def _reweighted(blend: Blend, floors: Floats, sample: WeightedSample, logp: Floats) -> Blend:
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


def grown(
    patches: Mixture,
    sample: WeightedSample,
    log_ratios: Floats,
    count: int,
    rng: np.random.Generator,
) -> Mixture:
    """Add `count` components where the target most exceeds the proposal."""
    urgency = sample.weights * relative(log_ratios)
    count = min(count, int(np.count_nonzero(urgency / urgency.sum())))
    seeds = sample.points[rng.choice(len(urgency), count, replace=False, p=urgency / urgency.sum())]
    parents = patches.nearest(seeds)
    # Part of the way out: in many dimensions most of one point's offset is noise.
    means = parents.means + (seeds - parents.means) * max(0.5, min(1.0, 2 / np.sqrt(sample.dim)))
    new = Ellipticals(means, parents.factors, np.full(count, PATCH_DOF))
    return patches.extended(new, count / (count + len(patches)) / 2)
