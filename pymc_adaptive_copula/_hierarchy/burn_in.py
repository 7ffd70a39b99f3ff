"""A short run of plain Metropolis, which brings crossed effects within reach of Newton's method.

Where effects multiply, as in item response models, that method is erratic far from the posterior.
"""

import numpy as np

from .._arrays import Floats
from .._kernels.single_steps import walk
from .._transitions.grouping import Crossing

# The rounds, of which the later half are averaged. The first move the shared parameters alone, or
# else the effects would take up an intercept, along a ridge that single steps cannot go back on.
_ROUNDS, _SHARED_ONLY = 280, 100
# Each step's length grows or shrinks at this rate, towards the acceptance of a well-scaled step.
_RATE, _AIM = 0.4, 0.3
# The effects start this far apart, since a scale falls to zero beside effects that are all equal.
_SCATTER = 0.5


def burn_in_price(crossing: Crossing) -> int:
    """Return the evaluations that `burn_in` takes."""
    return _ROUNDS * (1 + len(crossing.plan[0]) + len(crossing.outer))


def burn_in(crossing: Crossing, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the means and the conditional SDs of the shared parameters and then the effects."""
    point, seed = start.copy(), rng.integers(2**63, size=1, dtype=np.uint64)
    log_scales, means = np.full(len(point), -1.0), np.zeros((2, len(point)))
    is_effect = np.arange(len(point)) >= len(crossing.outer)
    point += _SCATTER * rng.standard_normal(len(point)) * is_effect
    with crossing.tape.workspace() as workspace:
        for n in range(_ROUNDS):
            before, tried = point.copy(), ~is_effect | (n >= _SHARED_ONLY)
            walk(workspace, crossing.plan, point, np.exp(log_scales) * tried, 1, seed)
            log_scales += _RATE * ((point != before) - _AIM) * tried
            means += ([point, log_scales] - means) / max(n + 1 - _ROUNDS // 2, 1)
    return means[0], np.exp(means[1])
