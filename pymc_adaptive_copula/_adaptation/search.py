"""The default policy's search: from a bare starting point to a fitted proposal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.mixtures import Mixture
from .._proposals.weighted import WeightedSample
from .._transitions.state import State
from .climb import Peak
from .modes import find_peaks, first_climb
from .pool import Pool, Round, relative
from .problem import Density, Meter, Options
from .refit import MOST_PATCHES, PATCH_DOF, grown, reweighted, ridge_patches, steadied

_SMALLEST_ROUND = 1000
_MOST_VALUES_IN_A_ROUND = 6_000_000
_MOST_ROUNDS = 60
# One copula is enough at this effective share of the draws.
_GOOD = 0.45
_DEFENCE = 0.06


@dataclass(frozen=True)
class Progress:
    """The state of tuning after one round."""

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
        self.dim = len(start.point)
        self.spent = 0
        self.done = self.exhausted = False
        self.history: list[Progress] = []
        self.pool = Pool()
        self.peak: Peak | None = None
        self.patches: Mixture | None = None
        self.sample: WeightedSample | None = None
        self.proposal: Blend | None = options.warm_start
        self._size = max(_SMALLEST_ROUND, self.dim**2)
        self._scores: list[float] = []

    def advance(self, density: Density, rng: np.random.Generator) -> None:
        """Run the next stage."""
        meter = Meter(density)
        meter.spent = self.spent
        with np.errstate(all="ignore"):
            if self.proposal is None:
                self._locate(meter, rng)
            else:
                self._run_round(meter, self.proposal, rng)
        self.spent = meter.spent

    def _locate(self, meter: Meter, rng: np.random.Generator) -> None:
        path = first_climb(meter, self.start, self.options, rng, self.budget // 2)
        peaks = find_peaks(meter, self.start.point, path, rng, self.budget // 2)
        self.peak = peak = max(peaks, key=lambda peak: peak.log_mass)
        family = self.options.family.around(peak.point, peak.factor).blend()
        self.proposal = replace(family, weights=np.array([0.8, 0.2]))
        parts = [Ellipticals.single(p.point, p.factor, PATCH_DOF) for p in peaks]
        if meter.spent + 8 * self.dim < self.budget:
            parts.append(ridge_patches(meter, peak.point, peak.factor, self.proposal, peak.logp))
        components = Ellipticals.stack(parts)
        if len(components) > 1:
            masses = relative(np.array([p.log_mass for p in peaks]))
            weights = np.r_[masses / masses.sum(), np.zeros(len(components) - len(peaks))]
            self.patches = Mixture(components, (weights + 1 / len(weights)) / 2)
            self.proposal = self.proposal.extended(components, 0.8 * self.patches.weights)

    def _run_round(self, meter: Meter, proposal: Blend, rng: np.random.Generator) -> None:
        size = min(self._size, _MOST_VALUES_IN_A_ROUND // self.dim, self.budget - meter.spent)
        size = max(size, 20)
        points = proposal.sample(rng, size, balanced=True)
        latest = Round(proposal, points, meter(points), proposal.logpdf(points))
        self.history.append(Progress(meter.spent, latest.acceptance, latest.efficiency))
        self.exhausted = self.budget - meter.spent < 100 or len(self.history) >= _MOST_ROUNDS
        self.done = self.exhausted
        if self.peak is None and self.sample is None:
            if not self._accept_warm_start(latest):
                return
        self.pool.add(latest)
        if np.count_nonzero(self.pool.log_weights > -np.inf) < 5 * self.dim + 10:
            self._size = 2 * size
            return

        self.sample, power = self.pool.sample(max(100, 12 * self.dim, len(self.pool.logp) / 40))
        if self.patches is None:
            self._refit_family(latest, self.sample, power)
        else:
            self._refit_patches(meter, latest, self.sample, power, rng)

    def _accept_warm_start(self, latest: Round) -> bool:
        """Start afresh if the target has moved far from the proposal that was handed in."""
        if latest.acceptance < 0.05 and not self.done:
            self.proposal = None
            return False
        components = latest.proposal.components
        chosen = components.dofs == PATCH_DOF
        if chosen.any():
            weights = latest.proposal.weights[-len(components) :][chosen]
            self.patches = Mixture(components[chosen], weights / weights.sum())
        return True

    def _fit(self, sample: WeightedSample) -> tuple[Blend, Floats]:
        """Fit the family. Also return the least weight that each of its terms must keep."""
        family: Any = self.options.family.around(*sample.moments)
        blend = family.refitted(sample, sample.size).blend()
        return blend, _DEFENCE * family_floors(blend)

    def _usable_logp(self) -> Floats:
        return self.pool.logp[self.pool.log_weights > -np.inf]

    def _refit_family(self, latest: Round, sample: WeightedSample, power: float) -> None:
        fitted, noise = sample, self.dim**2 / 2 * (1 / sample.size - 0.8 / len(sample.weights))
        if self.peak is not None:
            fitted, noise = steadied(sample, self.peak.factor)
        blend, floors = self._fit(fitted)
        self.proposal = reweighted(blend, sample, self._usable_logp(), floors)

        efficiency = latest.efficiency
        self._scores.append(latest.acceptance)
        # More draws are pointless once noise is a small part of what the fit lacks.
        tolerance = max(0.04, -0.15 * np.log(efficiency))
        precise = power == 1 and noise < tolerance
        if precise and efficiency > (_GOOD if len(self._scores) > 1 else 0.7):
            self.done = True
        elif len(self._scores) > 1 and self._scores[-1] < 1.15 * self._scores[-2]:
            if sample.size > 2 * self._draws_per_patch() and (precise or efficiency < 0.1):
                self.patches = Mixture(Ellipticals.single(*sample.moments, PATCH_DOF), np.ones(1))
                self._scores = []
            elif precise:
                self.done = True
            self._size = int(1.6 * self._size)
        else:
            self._size = int(self._size * np.clip(noise / tolerance / 2, 1.2, 2.0))

    def _draws_per_patch(self) -> float:
        return 15 * self.dim + self.dim**2 / 2 + 30

    def _refit_patches(
        self, meter: Meter, latest: Round, sample: WeightedSample, power: float, rng: np.random.Generator
    ) -> None:
        assert self.patches is not None
        logp = self._usable_logp()
        log_ratios = logp - latest.proposal.logpdf(sample.points)
        # The second moment of the weights, judged on the whole pool: it sees rare thin regions.
        exact = self.pool.log_weights[self.pool.log_weights > -np.inf]
        spread = float(relative(exact) @ np.exp(log_ratios - self.pool.log_evidence) / relative(exact).sum())
        self._scores.append(np.log(spread))
        scores = self._scores
        if power == 1 and len(scores) >= 3:
            good = max(scores[-2:]) < -np.log(0.6)
            level = len(scores) >= 7 and np.mean(scores[-2:]) > np.mean(scores[-5:-2]) - 0.1
            if good or (level and max(scores[-2:]) < min(scores) + 0.3):
                self.done = True

        patches = self.patches
        room = int(min(MOST_PATCHES, sample.size / self._draws_per_patch())) - len(patches)
        if room > 0 and spread > 1.4 and not self.done:
            patches = grown(patches, sample, log_ratios, min(room, 2 + len(patches) // 3), rng)
        self.patches = patches = patches.refined(sample, 6)

        blend, floors = self._fit(sample)
        wide = Ellipticals.single(sample.moments[0], 1.5 * sample.moments[1], 3.0)
        halos = patches.components.inflated(1 + 4 / np.sqrt(self.dim))
        halos = replace(halos, dofs=np.full(len(halos), 4.0))
        extra = Ellipticals.stack([wide, patches.components, halos])
        evenly = (patches.weights + 1 / len(patches)) / 2
        blend = blend.extended(extra, np.r_[0.02, 0.6 * patches.weights, 0.15 * evenly])
        floors = np.r_[floors / 2, 0.01, 0.1 * evenly, 0.1 * evenly]
        self.proposal = reweighted(blend, sample, logp, floors)
        self._size = int(min(1.4 * self._size, 8000 + 1500 * self.dim))


def family_floors(blend: Blend) -> Floats:
    """Share the defensive weight among a family's terms."""
    if blend.copula is not None:
        return np.array([0.1, 1.0])
    count = (len(blend.weights) - 2) // 2
    return np.r_[0.1, 0.3, np.full(count, 0.1 / count), np.full(count, 0.2 / count)]
