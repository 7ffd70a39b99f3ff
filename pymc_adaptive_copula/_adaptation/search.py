"""The default policy's search: from a bare starting point to a fitted proposal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.mixtures import Mixture
from .._proposals.weighted import WeightedSample
from .._transitions.state import State
from . import thin_places
from .climb import Peak
from .modes import distinct, find_peaks, first_climb, heavier_peak
from .pool import Pool, Round, relative
from .problem import Density, Meter, Options
from .refit import (
    MOST_PATCHES,
    PATCH_DOF,
    family_proposal,
    flattened,
    grown,
    patched_proposal,
    steadied,
)
from .ridges import ridge_patches, tail_covers

_MOST_VALUES_IN_A_ROUND = 6_000_000
# Beyond this a round that fits in memory cannot learn a covariance, so few are tried.
MOST_DIMENSIONS = 150


@dataclass(frozen=True)
class Progress:
    """How the proposal of one round of tuning did."""

    evaluations: int
    acceptance: float
    efficiency: float


class Search:
    """Climbs to the modes, then refits a proposal to rounds of importance samples.

    The family's own proposal comes first. If it stays poor, or there are several modes, t
    components ("patches") are added where the weights are largest. Every decision rests on
    counts and weights. `advance` does one stage, so that callers can show progress.
    """

    def __init__(self, options: Options, start: State, budget: int) -> None:
        self.options, self.start, self.budget = options, start, budget
        self.dim = dim = len(start.point)
        self.spent = 0
        self.done = self.exhausted = False
        self.history: list[Progress] = []
        self.pool = Pool()
        self.peaks: list[Peak] = []
        self.patches: Mixture | None = None
        self.sample: WeightedSample | None = None
        self.proposal: Blend | None = options.warm_start
        # The fewest effective draws to fit from, and the size of the next round.
        self._least_size = max(100, 12 * dim, min(dim**2 // 3, 30 * dim))
        self._size = max(1000, 3 * self._least_size)
        self._scores: list[float] = []
        self._bumps: list[Peak] = []
        self._tails: list[Ellipticals] | None = None
        self._climbs_left, self._probes_left = 5, 3
        self._most_rounds = 60 if dim <= MOST_DIMENSIONS else 5

    def advance(self, density: Density, rng: np.random.Generator) -> None:
        """Run the next stage."""
        meter = Meter(density)
        meter.spent = self.spent
        with np.errstate(all="ignore"):
            if self.proposal is None:
                limit = (meter.spent + self.budget) // 2
                path = first_climb(meter, self.start, self.options, rng, limit)
                self._start_from(find_peaks(meter, self.start.point, path, rng, limit))
            else:
                self._run_round(meter, self.proposal, rng)
        self.spent = meter.spent

    @property
    def ran_away(self) -> bool:
        """Whether the scales have grown as they only do along a direction that never falls off."""
        factors = [peak.factor for peak in self.peaks[:1]]
        factors += [self.sample.moments[1]] if self.sample else []
        for factor in factors:
            sds = np.linalg.norm(factor, axis=1)
            if not (sds.max() < 1e25 and (sds / np.diag(factor)).max() < 3e7):
                return True
        return False

    def _start_from(self, peaks: list[Peak]) -> None:
        found, peaks = peaks, distinct(peaks)
        self.peaks, self.pool, self.patches, self._scores = peaks, Pool(), None, []
        self._tails = None
        self._bumps = [p for p in found if p not in peaks and p.log_mass > peaks[0].log_mass - 10]
        family = self.options.family.around(peaks[0].point, peaks[0].factor).blend()
        self.proposal = replace(family, weights=np.array([0.85, 0.15]))
        if len(peaks) > 1:
            parts = Ellipticals.stack(
                Ellipticals.single(p.point, p.factor, PATCH_DOF) for p in peaks
            )
            masses = relative(np.array([peak.log_mass for peak in peaks]))
            self.patches = Mixture(parts, (masses / masses.sum() + 1 / len(peaks)) / 2)
            self.proposal = self.proposal.extended(parts, 0.9 * self.patches.weights)

    def _run_round(self, meter: Meter, proposal: Blend, rng: np.random.Generator) -> None:
        size = min(self._size, _MOST_VALUES_IN_A_ROUND // self.dim, self.budget - meter.spent)
        latest = Round.drawn(meter, proposal, rng, max(size, 20), balanced=True)
        self.history.append(Progress(meter.spent, latest.acceptance, latest.efficiency))
        if self.dim > MOST_DIMENSIONS and latest.acceptance < 0.02:
            self._most_rounds = 2
        self.exhausted = self.budget - meter.spent < 100 or len(self.history) >= self._most_rounds
        spare = self.budget - meter.spent > 3 * size and not self.exhausted
        if not self.peaks and not self.pool.rounds:
            self._judge_warm_start(latest, spare)
        elif spare and self.patches is None:
            self._climb_again(meter, latest)
        if self.proposal is not proposal:
            return

        self.pool.add(latest)
        if len(self.pool.usable_logp) < 5 * self.dim + 10:
            self._size *= 2
        else:
            self.sample, power = self.pool.sample(max(self._least_size, len(self.pool.logp) / 40))
            if self.patches is None:
                self._refit_family(meter, latest, self.sample, power)
            else:
                self._refit_patches(self.patches, proposal, self.sample, power, rng)
            if self.done and spare and self._probes_left:
                self._cover_ridges(meter, self.sample)
            if self.done and self.options.walk is None:
                self._cover_thin_places(meter, self.sample, rng)
        self.exhausted = (self.exhausted or self.ran_away) and not self.done
        self.done |= self.exhausted

    def _judge_warm_start(self, latest: Round, spare: bool) -> None:
        """Start afresh if the target has left the proposal behind, or else keep its patches."""
        components = latest.proposal.components
        chosen = components.dofs == PATCH_DOF
        if latest.acceptance < 0.05 and spare:
            self.proposal = None
        elif chosen.any():
            weights = latest.proposal.weights[-len(components) :][chosen]
            self.patches = Mixture(components[chosen], weights / weights.sum())

    def _climb_again(self, meter: Meter, latest: Round) -> None:
        """Follow the largest weight of a poor round: the first climb may have stuck at a kink.

        The last few climbs are kept for when the rounds have travelled to higher ground.
        """
        if latest.efficiency >= 0.2 or not self.peaks:
            return
        higher = latest.logp.max() > self.peaks[0].logp + 10
        if self._climbs_left > (0 if higher else 3):
            self._climbs_left -= 1
            towards = latest.points[np.argmax(latest.logp - latest.logq)]
            peak = heavier_peak(meter, self.peaks[0], towards, (meter.spent + self.budget) // 2)
            if peak is not None:
                self._start_from([peak, *self.peaks])

    def _refit_family(
        self, meter: Meter, latest: Round, sample: WeightedSample, power: float
    ) -> None:
        fitted, noise = steadied(sample, self.peaks[0].factor if self.peaks else None)
        affordable = self.dim <= 30 and self.budget - meter.spent > 5 * self.dim * (self.dim + 3)
        if self._tails is None and power == 1 and affordable and latest.acceptance < 0.87:
            self._tails = tail_covers(meter, *fitted.moments, self.pool.log_evidence)
        # A bump has little mass, but a chain that finds it uncovered sticks there.
        covers = [Ellipticals.single(b.point, 1.3 * b.factor, 5.0) for b in self._bumps[:2]]
        logp = self.pool.usable_logp
        self.proposal = family_proposal(
            self.options, fitted, sample, logp, covers + (self._tails or []), latest.acceptance
        )
        rounds = len(self._scores)
        self._scores.append(latest.acceptance)
        # More draws are pointless once noise is a small part of the log weights' variance.
        variance = 2 * special.ndtri(max(latest.acceptance, 1e-6) / 2) ** 2
        precise = noise < max(0.04 * max(1.0, self.dim / 25), 0.1 * min(variance, 1.0))
        # Patches repay their cost in few dimensions only.
        enough = float(np.interp(self.dim, [8, 16, 24, 50], [0.72, 0.5, 0.3, 0.15]))
        if power < 1:
            # The proposal is still travelling, which takes many small rounds.
            growth, stuck = 1.1, rounds >= 4 + self.dim // 2
        else:
            self.done = precise and latest.efficiency > (enough if rounds else max(enough, 0.7))
            level = rounds > 1 and self._scores[-1] < 1.1 * self._scores[-2]
            # One wild weight says less than two poor rounds.
            poor = max(progress.efficiency for progress in self.history[-2:]) < enough
            stuck = level and poor and (precise or latest.acceptance < 0.3)
            growth = 1.2 if precise or latest.efficiency < 0.1 else 1.7
        self._size = int(growth * self._size)
        if stuck:
            self.patches, self._scores = _one_patch(sample), []

    def _refit_patches(
        self,
        patches: Mixture,
        proposal: Blend,
        sample: WeightedSample,
        power: float,
        rng: np.random.Generator,
    ) -> None:
        logp = self.pool.usable_logp
        log_ratios = logp - proposal.logpdf(sample.points)
        scores = self._scores
        scores.append(self.pool.log_mean_weight(log_ratios))
        if power == 1 and len(scores) >= 3:
            good = max(scores[-2:]) < -np.log(0.6)
            level = len(scores) >= 7 and np.mean(scores[-2:]) > np.mean(scores[-5:-2]) - 0.1
            self.done = good or bool(level and max(scores[-2:]) < min(scores) + 0.3)

        draws_per_patch = 30 + 15 * self.dim + self.dim**2 / 2
        room = int(min(MOST_PATCHES, sample.size / draws_per_patch)) - len(patches)
        if room > 0 and scores[-1] > np.log(1.4) and not self.done:
            patches = grown(patches, sample, log_ratios, min(room, 2 + len(patches) // 3), rng)
        # Where one patch per mode has been enough, there is no curved tail to reach along.
        plain = 1 < len(self.peaks) >= len(patches)
        self.patches = patches.refined(sample if plain else flattened(sample, logp), 5)
        self.proposal = patched_proposal(self.options, self.patches, sample, logp)
        self._size = int(min((1.4 if power == 1 else 1.15) * self._size, 6000 + 800 * self.dim))

    def _cover_ridges(self, meter: Meter, sample: WeightedSample) -> None:
        """Go on, with more patches, if mass lies far out along some parameter's ridge."""
        assert self.proposal is not None
        self._probes_left -= 1
        patches = self.patches or _one_patch(sample)
        main = patches.components[patches.weights.argmax()]
        extra = ridge_patches(
            meter, main.means, main.factors, self.proposal, self.pool.log_evidence
        )
        if len(extra):
            self.patches = patches.extended(extra, 0.1)
            self.proposal = self.proposal.extended(extra, np.full(len(extra), 0.4 / len(extra)))
            self._size = max(self._size, 500 * len(extra))
            self.done, self._scores = False, []

    def _cover_thin_places(
        self, meter: Meter, sample: WeightedSample, rng: np.random.Generator
    ) -> None:
        """Finish a fit that is not close. In many dimensions the thin places are too many."""
        assert self.proposal is not None
        latest = self.history[-1]
        hard = self.patches is not None or len(self._scores) > 3 or latest.efficiency <= 0.6
        affordable = self.budget - meter.spent > thin_places.most_evaluations(self.dim)
        if latest.acceptance <= 0.8 and self.dim <= (20 if hard else 10) and affordable:
            shapes = self.patches or _one_patch(sample)
            self.proposal = thin_places.covered(meter, self.proposal, self.pool, shapes, rng, hard)


def _one_patch(sample: WeightedSample) -> Mixture:
    return Mixture(Ellipticals.single(*sample.moments, PATCH_DOF), np.ones(1))
