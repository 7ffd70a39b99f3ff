"""Seeks out the places where a fitted proposal is too thin, and covers them.

Such a place has too little mass to sway a fit, and the proposal's own draws seldom land there.
But a chain that does land there sticks, and if it lies far out that spoils a variance. So these
rounds draw from components that are fitted to the thin places alone.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.mixtures import Mixture
from .._proposals.weighted import WeightedSample
from .pool import Pool, Round
from .problem import Meter

# The target's density over the proposal's is about how many draws a chain stays at a point.
_THIN, _STICKY, _HOPELESS = 2.5, 10.0, 50.0
_HARMLESS_MASS = 1e-5
_PASSES, _ROUNDS_IN_A_PASS, _COVERS_IN_A_PASS = 5, 2, 4
_DOF = 5.0


def most_evaluations(dim: int) -> int:
    """Return the most that `covered` can spend."""
    return _PASSES * (1 + _ROUNDS_IN_A_PASS) * _round_size(dim)


def _round_size(dim: int) -> int:
    return 1000 + 40 * dim


def covered(
    meter: Meter,
    proposal: Blend,
    pool: Pool,
    shapes: Mixture,
    rng: np.random.Generator,
    thorough: bool,
) -> Blend:
    """Add light components where `proposal` is thin. They start with the nearest of `shapes`.

    Unless it is `thorough`, the search ends if one wide round finds no place to stick.
    """
    dim, log_evidence, pool = proposal.dim, pool.log_evidence, pool.copy()
    widening = 1 + 1.8 / np.sqrt(dim)

    def explore(around: Mixture, inflation: float) -> None:
        parts = replace(around.components, dofs=np.full(len(around), _DOF))
        scouts = Blend(None, parts.inflated(inflation), (around.weights + 3 / len(around)) / 4)
        pool.add(Round.drawn(meter, scouts, rng, _round_size(dim)))

    def survey() -> tuple[Floats, Floats]:
        """Return the mass that each pooled point stands for, and the ratio of densities there."""
        logs = np.array([pool.log_weights, pool.logp - proposal.logpdf(pool.points)])
        masses, ratios = np.nan_to_num(np.exp(np.minimum(logs - log_evidence, 20)))
        return masses / len(masses), ratios

    all_clears = 0
    for attempt in range(_PASSES):
        if attempt == 0 or all_clears:
            explore(shapes, 1 + 12 / dim)
        masses, ratios = survey()
        sample = _thinnest(pool.points, masses, ratios)
        if sample is None or not (thorough or masses[ratios > _STICKY].sum() > 10 * _HARMLESS_MASS):
            break
        seeds = np.unique(sample.resample(rng, _COVERS_IN_A_PASS), axis=0)
        parts = Ellipticals(seeds, shapes.nearest(seeds).factors, np.full(len(seeds), _DOF))
        covers = Mixture(parts, np.full(len(seeds), 1 / len(seeds)))
        for _ in range(_ROUNDS_IN_A_PASS):
            explore(covers, widening)
            masses, ratios = survey()
            sample = _thinnest(pool.points, masses, ratios) or sample
            covers = covers.refined(sample, 3)
        if masses[ratios > _STICKY].sum() < _HARMLESS_MASS:
            # One search in the wrong direction proves little.
            all_clears += 1
            if all_clears == 2:
                break
            continue
        all_clears = 0
        weights = np.clip(2 * masses[ratios > _THIN].sum() * covers.weights, 0.002, 0.015)
        proposal = proposal.extended(covers.components.inflated(widening), weights)
        shapes = shapes.extended(covers.components, float(weights.sum()))
    return proposal


def _thinnest(points: Floats, masses: Floats, ratios: Floats) -> WeightedSample | None:
    """Weight the thinnest points by the harm that they can do, without letting one decide."""
    thin = (ratios > min(_THIN, np.quantile(ratios, 0.97))) & (masses > 1e-100)
    if not thin.any():
        return None
    harm = masses[thin] * np.minimum(ratios[thin], _HOPELESS) ** 3
    return WeightedSample.normalised(points[thin], np.minimum(harm, 5 * harm.mean()))
