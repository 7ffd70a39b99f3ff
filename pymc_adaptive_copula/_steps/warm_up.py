"""Loads the kernels once in the parent, so that forked workers do not each load or compile them."""

from functools import cache

import numpy as np

from .._kernels.scan import scan_pairs, scan_singles
from .._proposals.families import CopulaFamily
from .._proposals.mixtures import fit_normal_mixture
from .._proposals.weighted import WeightedSample


@cache
def load_kernels() -> None:
    """Call every kernel on a small, fixed, skewed sample."""
    levels = np.linspace(0.002, 0.998, 200)
    sample = WeightedSample.normalised(-np.log(levels)[:, None], np.ones(len(levels)))
    copula = CopulaFamily.around(*sample.moments).refitted(sample, 0).copula
    copula.mirror(sample.points)
    fit_normal_mixture(sample, 2)
    scan_singles(levels[:2], levels[:1])
    scan_pairs(levels[:2], levels[:4], levels[None, :2], False)
