"""The frugal policy: spends arithmetic on a surrogate, to save calls of a costly likelihood."""

import numpy as np

from .._arrays import Floats
from .._proposals.surrogate import Screened, Surrogate
from .._transitions.density import Density
from .._transitions.state import State
from .._transitions.sweep import Sweep
from .components import Fit
from .default import DefaultPolicy, replayed
from .defence import widened
from .pool import Round, relative
from .problem import Meter, Options, Progress
from .rounds import Rounds
from .tuner import Tuner

# A batch has this many points for each dimension, in whole multiples of a usual pool of workers.
_POINTS_PER_DIMENSION, _WORKERS = 10, 16
# The surrogate is good once it predicts a new batch to this SD, a little more in many dimensions.
_GOOD, _GOOD_PER_DIMENSION = 0.2, 0.015
# It has failed if it is not this near after so many batches, or has more coefficients than points.
_USABLE, _MOST_BATCHES, _MOST_DIMENSIONS = 0.6, 10, 30
# It has failed too if it is this far off, so many times in a row.
_FAR_OFF, _MOST_MISSES = 1.0, 3
# Beyond this an error only says that the point is impossible, or its prediction is.
_LARGEST_ERROR = 3.0
# A warm start whose batch is less efficient than this is no better than a new climb.
_WARM_ENOUGH = 0.1
# Rounds on the surrogate are free of calls, and this many follow it well enough.
_FREE_ROUNDS = 4
# Draws that normalise a screened proposal: for a batch, and for the evidence, to about 0.003.
_DRAWS_FOR_A_BATCH, _DRAWS_FOR_THE_EVIDENCE = 1000, 50_000
# Screening a whole block of the usual size would take longer than a short run's calls may.
_BLOCK_SIZE = 128


class _Ledger(Density):
    """Keeps every value that is asked of a density."""

    def __init__(self, density: Density, entries: list[tuple[Floats, Floats]]) -> None:
        self._density, self._entries = density, entries
        self.prior_centre, self.prior_spread = density.prior_centre, density.prior_spread

    def __call__(self, points: Floats) -> Floats:
        values = self._density(points)
        self._entries.append((points.copy(), np.where(values < np.inf, values, -np.inf)))
        return values


class FrugalPolicy(DefaultPolicy):
    """Climbs, then refits a surrogate to batches drawn from it.

    With several modes, noise, or a surrogate that keeps missing, the default tuner goes on from
    the peaks and the batches so far.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._entries: list[tuple[Floats, Floats]] = []
        self._batches: list[Round] = []
        self._fit: Fit | None = None
        self._given_up, self._wary, self._misses = False, False, 0

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """See `Policy`."""
        if self._given_up:
            return super().prepare(density, state, rng)
        tuner = self._tuner or self._new_tuner(density, state)
        meter = Meter(_Ledger(density, self._entries), tuner.budget, self.spent)
        with np.errstate(all="ignore"):
            if self.options.noise or len(state.point) > _MOST_DIMENSIONS:
                self._give_up(tuner, "the likelihood is noisy, or has too many parameters")
            elif self._fit is None:
                self._set_out(tuner, meter, rng)
            else:
                state = self._run_batch(tuner, meter, self._fit, rng) or state
        self.spent = meter.spent
        return state

    def _give_up(self, tuner: Tuner, reason: str) -> None:
        self._given_up, tuner.history = True, self.report.history
        self.report.notes.append(f"The frugal policy goes on as the default one, since {reason}.")
        tuner.take_over(self._batches)

    def _set_out(self, tuner: Tuner, meter: Meter, rng: np.random.Generator) -> None:
        family, search = self.options.family, tuner.search
        if (warm := self.options.warm_start) is not None and not self._batches:
            self._batches.append(
                batch := Round.drawn(meter, warm, rng, _batch_size(warm.dim, meter))
            )
            self.report.history.append(Progress(meter.spent, batch.acceptance, batch.efficiency))
            self._fit = tuner.warm_fit(warm, rng) if batch.efficiency > _WARM_ENOUGH else None
        elif not search.started or (self._wary and not search.done):
            search.advance(meter, rng)
        elif len(search.modes if self._wary else search.glance(meter, rng)) > 1:
            self._give_up(tuner, "there are several modes")
        else:
            self._fit = Fit.around(family, search.peaks[0].point, search.peaks[0].factor)
        self.stage = "searching" if self._fit is None else "fitting"

    def _screened(self, fit: Fit, rng: np.random.Generator, draws: int) -> Screened:
        """Fit a surrogate to every value, and a proposal to the surrogate."""
        points, logp = map(np.concatenate, zip(*self._entries))
        surrogate = Surrogate.fit(points, logp, fit.mean, fit.factor)
        rounds, free = (
            Rounds(self.options, [fit], np.ones(1)),
            Meter(Density(surrogate, len(fit.mean)), 2**62),
        )
        for _ in range(_FREE_ROUNDS):
            if not rounds.done:
                rounds.advance(
                    free, Round.drawn(free, rounds.explorer, rng, rounds.size, rounds.proposal), rng
                )
        return Screened.of(rounds.proposal, surrogate, rng, draws)

    def _run_batch(
        self, tuner: Tuner, meter: Meter, fit: Fit, rng: np.random.Generator
    ) -> State | None:
        dim, history = len(fit.mean), self.report.history
        if self._batches and not np.isfinite(self._batches[-1].logp).any():
            self._give_up(tuner, "its points were impossible")
            return None
        proposal = self._screened(fit, rng, _DRAWS_FOR_A_BATCH)
        # The batch comes from a wider density, so that the surrogate is tried in the tails too.
        batch = Round.drawn(meter, widened(proposal.base), rng, _batch_size(dim, meter), proposal)
        self._batches.append(batch)
        history.append(Progress(meter.spent, batch.acceptance, batch.efficiency))
        error = _prediction_error(proposal.surrogate, batch)
        if not error < _USABLE and not self._wary and tuner.search.started:
            # So odd a shape may be a plateau where the model explains nothing: search in full.
            self._wary, self._fit = True, None
            return None
        if error < _FAR_OFF:
            # The surrogate's own shape is followed only while the true values bear it out.
            self._fit = fit = tuner.warm_fit(proposal.base, rng)
        self._misses = (self._misses + 1) * (not error < _FAR_OFF)
        last = (
            self._misses >= _MOST_MISSES
            or len(self._batches) >= _MOST_BATCHES
            or meter.left < _batch_size(dim)
        )
        if not error < (_USABLE if last else _GOOD + _GOOD_PER_DIMENSION * dim):
            if last:
                self._give_up(tuner, "its surrogate keeps missing")
            return None
        proposal = self._screened(fit, rng, _DRAWS_FOR_THE_EVIDENCE)
        self.transition = Sweep.build(rng, proposal, block_size=_BLOCK_SIZE)
        weights = relative(batch.log_weights)
        index = rng.choice(len(weights), p=weights / weights.sum())
        state = State(batch.points[index].copy(), float(batch.logp[index]))
        self.replay, self._entries, self._tuner = replayed(batch, state, rng), [], None
        return state


def _batch_size(dim: int, meter: Meter | None = None) -> int:
    size = -(-_POINTS_PER_DIMENSION * dim // _WORKERS) * _WORKERS
    return max(min(max(size, 2 * _WORKERS), meter.left if meter else size), 1)


def _prediction_error(surrogate: Surrogate, batch: Round) -> float:
    """Return the SD of the errors, over the target and the surrogate alike."""
    predicted = surrogate(batch.points)
    errors = np.clip(batch.logp - predicted, -_LARGEST_ERROR, _LARGEST_ERROR)
    weights = (
        sum(w / w.sum() for w in map(relative, (batch.log_weights, predicted - batch.logq))) / 2
    )
    return float(np.sqrt(weights @ errors**2)) if np.isfinite(batch.logp).any() else np.inf
