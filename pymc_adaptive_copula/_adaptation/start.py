"""The paper's starting point, where it fits a generalised linear model."""

import numpy as np

from .._arrays import Floats
from .._transitions.state import State
from .modes import find_peaks, first_climb, heavier_peak
from .problem import Density, Meter, Options


def laplace_start(
    density: Density, state: State, options: Options, rng: np.random.Generator
) -> tuple[State, Floats, Floats, int]:
    """Return a state, a mean, a covariance's factor, and the evaluations spent on them.

    What the user gave is used as it is, and a Laplace approximation supplies the rest.
    """
    meter = Meter(density)
    mean, factor = options.mean, options.factor
    if factor is None or (mean is None and options.walk is None):
        limit = options.budget_for(len(state.point))
        with np.errstate(all="ignore"):
            path = first_climb(meter, state, options, rng, limit)
            first, *others = find_peaks(meter, state.point, path, rng, limit)
            # The mode nearest the start is the user's choice, unless it is far lighter.
            peak = max([first, *others], key=lambda p: p.log_mass + 3 * (p is first))
            points = peak.point + rng.standard_normal((100, len(peak.point))) @ peak.basis
            ratios = meter(points) + peak.distances(points) ** 2 / 2
            peak = heavier_peak(meter, peak, points[ratios.argmax()], limit) or peak
        factor = peak.factor if factor is None else factor
        if mean is None:
            return State(peak.point, peak.logp), peak.point, factor, meter.spent
    if mean is not None and not np.array_equal(mean, state.point):
        logp = float(meter(mean[None])[0])
        state = State(mean, logp) if logp > -np.inf else state
    return state, state.point if mean is None else mean, factor, meter.spent
