"""The paper's starting point, where it fits a generalised linear model."""

import numpy as np

from .._arrays import Floats
from .._proposals.families import CopulaFamily
from .._transitions.state import State
from .climb import Peak
from .modes import find_peaks, first_climb, heavier_peak
from .pool import Round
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
            peak = _past_kinks(meter, peak, rng, limit)
        factor = peak.factor if factor is None else factor
        if mean is None:
            return State(peak.point, peak.logp), peak.point, factor, meter.spent
    if mean is not None and not np.array_equal(mean, state.point):
        logp = float(meter(mean[None])[0])
        state = State(mean, logp) if logp > -np.inf else state
    return state, state.point if mean is None else mean, factor, meter.spent


def _past_kinks(meter: Meter, peak: Peak, rng: np.random.Generator, limit: int) -> Peak:
    """While a peak's normal fits badly, climb on from where the target most exceeds it."""
    for _ in range(3):
        proposal = CopulaFamily.around(peak.point, peak.factor).blend()
        trial = Round.drawn(meter, proposal, rng, 1000)
        if trial.efficiency > 0.5:
            break
        towards = trial.points[np.argmax(trial.logp - trial.logq)]
        peak = heavier_peak(meter, peak, towards, limit) or peak
    return peak
