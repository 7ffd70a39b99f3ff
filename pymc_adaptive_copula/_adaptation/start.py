"""The paper's starting point, where it fits a generalised linear model."""

import numpy as np

from .._arrays import Floats
from .._proposals.families import CopulaFamily
from .._transitions.density import Density
from .._transitions.state import State
from .modes import ModeSearch
from .peaks import Peak
from .pool import Round
from .problem import Meter, Options

# The mode nearest the start is the user's choice, unless it is this many nats lighter than another.
_PREFERENCE = 3.0
# A normal whose draws are less efficient than this may sit on a kink, short of the mode.
_TRIALS, _TRIAL_DRAWS, _FITS = 3, 1000, 0.5


def laplace_start(
    density: Density, state: State, options: Options, rng: np.random.Generator
) -> tuple[State, Floats, Floats, int]:
    """Return a state, a mean, a covariance's factor, and the evaluations spent on them.

    What the user gave is used as it is, and a Laplace approximation supplies the rest.
    """
    meter = Meter(density, options.budget_for(len(state.point)))
    mean, factor = options.mean, options.factor
    if factor is None or (mean is None and options.walk is None):
        with np.errstate(all="ignore"):
            peak = _peak(meter, ModeSearch(options, state), rng)
        factor = peak.factor if factor is None else factor
        if mean is None:
            return State(peak.point, peak.logp), peak.point, factor, meter.spent
    if mean is not None and not np.array_equal(mean, state.point):
        logp = float(meter(mean[None])[0])
        state = State(mean, logp) if logp > -np.inf else state
    return state, state.point if mean is None else mean, factor, meter.spent


def _peak(meter: Meter, search: ModeSearch, rng: np.random.Generator) -> Peak:
    while not search.done:
        search.advance(meter, rng)
    for _ in range(_TRIALS):
        peak = search.peaks[0]
        trial = Round.drawn(
            meter, CopulaFamily.around(peak.point, peak.factor).blend(), rng, _TRIAL_DRAWS
        )
        if trial.efficiency > _FITS:
            break
        best = [int(trial.log_weights.argmax())]
        search.follow(meter, trial.points[best], trial.logp[best])
    return max(
        search.first, search.peaks[0], key=lambda p: p.log_mass + _PREFERENCE * (p is search.first)
    )
