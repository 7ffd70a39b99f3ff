"""Stage two, the fit: adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

Each round draws from the proposal, and refits it to the latest rounds by one step of EM (Cappé,
Douc, Guillin, Marin and Robert 2008). One criterion decides every change: the Kullback-Leibler
divergence of the proposal from the target, with an allowance for the noise of fitting.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats
from .._kernels.elliptical import mix
from .._proposals.bent_mixture import BentMixture
from .._proposals.weighted import WeightedSample
from . import components
from .components import Fit
from .defence import Candidate, defended, mixed, widened
from .peaks import Peak
from .pool import Pool, Round, relative
from .problem import Meter, Options
from .ridges import UNCOVERED, Seed, uncovered_ridges

# Divergences, in nats. At 0.1 about 75% of proposals are accepted, and at 0.5 about 48%.
# Below this a refit can be trusted unseen, and no map is looked for.
_CLOSE, _NEEDS_NO_BEND = 0.2, 0.04
# A change must gain this much, or this share of the divergence, to be worth another round.
_LEAST_GAIN, _LEAST_SHARE = 0.04, 0.15
# A round is clean if it has this share of the efficiency that its divergence implies. A narrow map
# may be far off just beyond the points that it has seen, so it needs two clean rounds in a row.
_UNSURPRISING = 0.8
# More points are pointless once noise is this little, for each 25 dimensions, or this share.
_LEAST_NOISE, _NOISE_SHARE = 0.025, 0.12
# Further components are tried above this divergence, and this much more for each dimension.
_POOR, _POOR_PER_DIMENSION = 0.12, 0.02
# Rounds without progress before tuning gives up, and splits or merges that may fail before it stops
# trying.
_PATIENCE, _FAILURES, _PROBINGS = 5, 2, 3
# Fewer points than this would hide a fit's faults, and save little beside the search.
_FIRST_ROUND = 1000
# Bounds on the arithmetic: rounds, numbers in a round, and work, of which a promising fit gets
# more.
_MOST_ROUNDS, _MOST_VALUES, _MOST_WORK, _PROMISING = 50, 4_000_000, (3e9, 1e10), 0.1
# Work for each number in the pool, in about nanoseconds: of a round, a component, and a map's fit.
_ROUND_WORK, _COMPONENT_WORK, _BEND_WORK = 250, 60, 2000
# In many dimensions a round's matrix products cost more than that: this much for each.
_MATRIX_WORK = 2.5
# Beyond this a map has too many candidate terms for the weights to choose from.
_MOST_BENT_DIMENSIONS = 80
# A sample is like a t if nearly all of this many coordinates, or more, have this excess kurtosis.
_T_DIMENSIONS, _T_KURTOSIS = 4, 0.3
_LIGHT = 0.005
# A component with less mass than this is dropped, and only a heavy one is probed or bent.
LEAST_MASS, _HEAVY = 1e-6, 0.03
# A tail begins this many SDs out. Local moves end a stay at about this log length.
_TAIL, _TAIL_PRIOR, _LONGEST_STAY = 1.5, 0.02, 3.5


def most_components(dim: int) -> int:
    """Return how many components a proposal can have before they cost more than they gain."""
    return int(np.clip(12_000 // dim**2, 4, 128))


class Rounds:
    """A proposal on its way to the target. `advance` does one round.

    Attributes
    ----------
    sample : WeightedSample or None
        The pool's points as they were last weighted.
    done, exhausted : bool
        Whether the fit is over, and whether that is only because the budget is.
    """

    def __init__(self, options: Options, fits: Sequence[Fit], masses: Floats) -> None:
        self._family, self.fits, self.masses = options.family, list(fits), masses
        self.proposal: BentMixture = mixed(fits, masses)
        self.dim = dim = self.proposal.dim
        self.pool, self._count, self._stays = Pool(), 0, np.empty(0)
        self.sample: WeightedSample | None = None
        self.done = self.exhausted = False
        # The fewest effective points to fit from; weights are tempered until there are as many.
        self._least = max(100, 12 * dim, min(dim**2 // 3, 30 * dim))
        self._size = max(_FIRST_ROUND // (1 + options.thrifty), 3 * self._least)
        self._noise = options.noise
        self._merges_left, self._clean_rounds, self._is_poor = _FAILURES, 0, False
        self._records, self._idle = np.full(3, -np.inf), 0
        self._splits_left, self._probings_left, self.work = _FAILURES, _PROBINGS, 0.0

    @classmethod
    def from_peaks(
        cls, options: Options, peaks: Sequence[Peak], earlier: "Rounds | None" = None
    ) -> "Rounds":
        """Start from Laplace's approximation at each peak. The work of `earlier` rounds counts."""
        peaks = peaks[: most_components(len(peaks[0].point))]
        masses = relative(np.array([peak.log_mass for peak in peaks]))
        fits = [Fit.around(options.family, peak.point, peak.factor) for peak in peaks]
        rounds = cls(options, fits, masses / masses.sum())
        rounds.work = earlier.work if earlier else 0.0
        return rounds

    @property
    def explorer(self) -> BentMixture:
        """The density that the next round is drawn from. The first is simply the proposal."""
        return widened(self.proposal) if self._count else self.proposal

    @property
    def size(self) -> int:
        """The number of points that the next round should have."""
        wanted = max(self._size, len(self.fits) * (self._least + self.dim**2 // 2))
        return min(wanted, _MOST_VALUES // self.dim)

    def advance(self, meter: Meter, latest: Round, rng: np.random.Generator) -> None:
        """Refit to a new round, and decide whether to go on."""
        self.pool.add(latest)
        self._count += 1
        each = max(_ROUND_WORK, _MATRIX_WORK * self.dim) + _COMPONENT_WORK * len(self.fits)
        self.work += self.pool.points.size * each
        self.exhausted = meter.left < self._least
        if len(self.pool.logp) < 5 * self.dim + 10:
            self._size *= 2
        else:
            self.sample, logp, power = self.pool.sample(max(self._least, len(self.pool.logp) / 40))
            self._improve(self.sample, logp, power, rng)
            if (
                self.done
                and latest.acceptance > 2 * _PROMISING
                and self._probings_left
                and meter.left > 2 * self._size
            ):
                self._probe(meter)
        self.exhausted &= not self.done
        spent = (
            self._count >= _MOST_ROUNDS or self.work > _MOST_WORK[latest.acceptance > _PROMISING]
        )
        self.done |= self.exhausted or spent

    def _improve(
        self, sample: WeightedSample, logp: Floats, power: float, rng: np.random.Generator
    ) -> None:
        latest = self.pool.rounds[-1]
        # Noise in the values adds to every divergence, and no proposal can take it away.
        floor = (power * self._noise) ** 2 / 2
        before = float(sample.weights @ (logp - self.proposal.logpdf(sample.points))) - floor
        # To a map the tails of a multivariate t look like many funnels, so the copula goes first.
        is_like_t = self.dim >= _T_DIMENSIONS and np.quantile(sample.shape[1], 0.1) > _T_KURTOSIS
        waits = is_like_t and not self._is_poor and not any(fit.narrow for fit in self.fits)
        bendable = before > _NEEDS_NO_BEND and self.dim <= _MOST_BENT_DIMENSIONS and not waits

        def divergence(candidate: Candidate) -> float:
            return float(sample.weights @ (logp - candidate.logq)) - floor + 2 * candidate.noise

        memberships = self._memberships(sample)
        best = self._refitted(self.fits, memberships, sample, logp, bendable)
        if best.masses[0] < 1 - _LIGHT and self._merges_left:
            # Climbs may have stopped at several places along one curved ridge.
            whole = Fit.around(self._family, *sample.moments)
            merged = self._refitted([whole], np.ones((1, len(logp))), sample, logp, bendable)
            loss = divergence(merged) - divergence(best)
            best = merged if loss < _LEAST_GAIN and merged.fits[0].narrow else best
            self._merges_left -= loss > _CLOSE or not merged.fits[0].narrow
        poor = divergence(best) > _POOR + _POOR_PER_DIMENSION * self.dim
        self._is_poor = poor and power == 1
        least_gain = max(_LEAST_GAIN, _LEAST_SHARE * before)
        level = before - divergence(best) < least_gain or self._idle > 1
        # In many dimensions, no few components mend a fit whose weights still need tempering.
        splittable = self._splits_left and (power == 1 or self.dim <= components.FEW_DIMENSIONS)
        if level and poor and splittable and len(best.fits) < most_components(self.dim):
            split = self._split(best, sample, logp, bendable, rng)
            gained = divergence(split) < divergence(best) - max(_LEAST_GAIN, least_gain / 2)
            best, level = (split, False) if gained else (best, not self._splits_left > 1)
            self._splits_left -= not gained
        self.proposal, self.fits, self.masses = best.proposal, list(best.fits), best.masses

        enough = max(_LEAST_NOISE * max(1, self.dim / 25), _NOISE_SHARE * divergence(best))
        self._stays = np.exp(np.minimum(logp - best.logq, _LONGEST_STAY) + 2 * best.noise)
        precise = best.noise < enough
        plain = best.masses[0] > 1 - _LIGHT and best.fits[0].axes is None
        settled = (level and self._count > 1) or (
            before < _CLOSE and not poor and (self._count > 1 or plain)
        )
        # Normal log weights would have this efficiency. A round far below it has met a thin place.
        clean = latest.efficiency * np.exp(3 * floor) > _UNSURPRISING * np.exp(
            -2 * min(max(before, 0), divergence(best) + _CLOSE)
        )
        self._clean_rounds = (self._clean_rounds + 1) * clean
        settled &= self._clean_rounds > any(fit.narrow for fit in best.fits)
        self._note_progress(power, before)
        self.done = (power == 1 and precise and settled) or self._idle >= _PATIENCE
        # A proposal that is still travelling needs many small rounds.
        self._size = int(self._size * (1.15 if power < 1 or precise or not level else 1.7))

    def _note_progress(self, power: float, divergence: float) -> None:
        """Count the rounds since the weights got more even, or more mass turned up."""
        closeness = -np.log(max(divergence, 1e-3)) if power == 1 else -np.inf
        marks = np.array([np.log(power) / 0.2, self.pool.log_evidence / 0.5, closeness / 0.1])
        advanced = marks > self._records + 1
        self._records = np.where(advanced, marks, self._records)
        self._idle = 0 if advanced.any() else self._idle + 1

    def _memberships(
        self, sample: WeightedSample, fits: Sequence[Fit] = (), masses: Floats | None = None
    ) -> Floats:
        fits = fits or self.fits
        if len(fits) == 1:
            return np.ones((1, len(sample.weights)))
        terms = np.array([fit.component.logpdf(sample.points) for fit in fits])
        return mix(terms, np.log(self.masses if masses is None else masses))[1]

    def _refitted(
        self,
        fits: Sequence[Fit],
        memberships: Floats,
        sample: WeightedSample,
        logp: Floats,
        bendable: bool,
        kept: Sequence[tuple[Fit, float]] = (),
    ) -> Candidate:
        """Refit each component to its members, and mix them with those that are `kept`."""
        pairs = list(kept)
        for fit, shares in zip(fits, memberships):
            if (mass := float(shares @ sample.weights)) > LEAST_MASS:
                own = sample.members(shares)
                bend = (bendable and mass > _HEAVY) or fit.axes is not None
                pairs.append((components.refit(self._family, own, fit, bend, self._count), mass))
                self.work += pairs[-1][0].bends_tried * own.points.size * _BEND_WORK
        pairs.sort(key=lambda pair: -pair[1])
        masses = np.array([mass for _, mass in pairs])
        return defended([fit for fit, _ in pairs], masses / masses.sum(), sample, logp)

    def _split(
        self,
        best: Candidate,
        sample: WeightedSample,
        logp: Floats,
        bendable: bool,
        rng: np.random.Generator,
    ) -> Candidate:
        """Split the component that holds a point of high weight (Raftery and Bao 2010)."""
        urgency = sample.weights * np.clip(logp - best.logq, 1e-9, None) ** 2
        seed = rng.choice(len(urgency), p=urgency / urgency.sum())
        memberships = self._memberships(sample, best.fits, best.masses)
        parent = int(memberships[:, seed].argmax())
        pair = components.halves(sample.members(memberships[parent]), sample.points[seed])
        shares = mix(pair.components.logpdf(sample.points), np.log(pair.weights))[1]
        starts = [
            Fit.around(self._family, *shape)
            for shape in zip(pair.components.means, pair.components.factors)
        ]
        kept = [pair for n, pair in enumerate(zip(best.fits, best.masses)) if n != parent]
        return self._refitted(starts, shares * memberships[parent], sample, logp, bendable, kept)

    def inefficiency(self) -> float:
        """Estimate how many jumps make an independent draw, in the worst tail of any coordinate.

        A chain stays at a point for about as many jumps as its normalised weight (Liu 1996).
        """
        if (sample := self.sample) is None or len(self._stays) != len(sample.weights):
            return 1.0
        tails = np.hstack([sample.standardised < -_TAIL, sample.standardised > _TAIL])
        masses, stays = (
            np.array([sample.weights, sample.weights * np.maximum(self._stays, 1)]) @ tails
        )
        # A tail that holds little of the sample leans on the whole.
        stay = (stays + _TAIL_PRIOR * sample.weights @ self._stays) / (masses + _TAIL_PRIOR)
        # A map is less right beyond its sample, the more it bends. Narrow ones are probed there.
        doubt = self.masses @ [fit.gain * (not fit.narrow) for fit in self.fits]
        return float((2 * stay.max() - 1) * (1 + doubt))

    def covers(self, peak: Peak) -> bool:
        """Whether the proposal is about as dense at a peak as the target is."""
        logq = self.proposal.logpdf(peak.point[None])[0]
        return bool(peak.logp - self.pool.log_evidence - logq < UNCOVERED)

    def add(self, seeds: Sequence[Seed]) -> None:
        """Go on with more components, each given by its mass, its mean and its factor."""
        seeds = sorted(seeds, key=lambda seed: -seed[0])[
            : most_components(self.dim) - len(self.fits)
        ]
        if seeds and not self.exhausted:
            self.fits += [Fit.around(self._family, mean, factor) for _, mean, factor in seeds]
            masses = np.append(self.masses, [min(mass, 1.0) for mass, *_ in seeds])
            self.masses = masses / masses.sum()
            self.proposal = mixed(self.fits, self.masses)
            # A light component only keeps a chain from sticking, for which it needs no refit.
            if sum(mass for mass, *_ in seeds) > _LIGHT:
                self.done, self._idle = False, 0

    def _probe(self, meter: Meter) -> None:
        """Look for mass far out along the ridges of the heavier components."""
        self._probings_left -= 1
        for fit in [fit for fit, mass in zip(self.fits, self.masses) if mass > _HEAVY]:
            self.add(uncovered_ridges(meter, fit, self.proposal, self.pool.log_evidence))
