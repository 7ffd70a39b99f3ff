"""The latest rounds of importance samples, and what their weights say about a proposal."""

import copy
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._kernels.elliptical import mix
from .._proposals.blend import Blend
from .._proposals.weighted import WeightedSample, effective_size
from .problem import Meter

_ROUNDS_KEPT = 3


def relative(log_weights: Floats) -> Floats:
    """Exponentiate, with the largest weight scaled to one."""
    return np.exp(log_weights - max(log_weights.max(), -1e300))


@dataclass(frozen=True, eq=False)
class Round:
    """Draws from one proposal, with the target's and the proposal's log density at each."""

    proposal: Blend
    points: Floats
    logp: Floats
    logq: Floats

    @classmethod
    def drawn(
        cls,
        meter: Meter,
        proposal: Blend,
        rng: np.random.Generator,
        size: int,
        *,
        balanced: bool = False,
    ) -> "Round":
        """Draw `size` points as `Blend.sample` does, and evaluate both densities at them."""
        points = proposal.sample(rng, size, balanced=balanced)
        return cls(proposal, points, meter(points), proposal.logpdf(points))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return effective_size(relative(self.logp - self.logq)) / len(self.logp)

    @property
    def acceptance(self) -> float:
        """The rate at which a chain in equilibrium would accept this proposal."""
        weights = np.sort(relative(self.logp - self.logq))
        smaller_of_pair = 2 * np.arange(len(weights))[::-1] @ weights
        return float(smaller_of_pair / (len(weights) * max(weights.sum(), 1e-300)))


class Pool:
    """Rounds that are weighted as one sample from the mixture of their proposals.

    So a point that one proposal nearly missed gets no wild weight once another covers it.
    """

    def __init__(self) -> None:
        self.rounds: list[Round] = []
        # Row r holds the log density of round r's proposal at every point.
        self._logq = np.empty((0, 0))
        self.points = self.logp = self.log_weights = np.empty(0)

    def copy(self) -> "Pool":
        """Return a pool of the same rounds, which can be added to on its own."""
        other = copy.copy(self)
        other.rounds = list(self.rounds)
        return other

    def add(self, new: Round) -> None:
        """Add a round, and drop the oldest one if there are too many."""
        if len(self.rounds) == _ROUNDS_KEPT:
            self._logq = self._logq[1:, len(self.rounds.pop(0).logp) :]
        rows = [
            np.concatenate([known, old.proposal.logpdf(new.points)])
            for known, old in zip(self._logq, self.rounds)
        ]
        rows.append(
            np.concatenate([*(new.proposal.logpdf(r.points) for r in self.rounds), new.logq])
        )
        self.rounds.append(new)
        self._logq = np.array(rows)
        self.points = np.concatenate([r.points for r in self.rounds])
        self.logp = np.concatenate([r.logp for r in self.rounds])
        shares = np.array([len(r.logp) for r in self.rounds]) / len(self.logp)
        self.log_weights = self.logp - mix(self._logq, np.log(shares))[0]

    @property
    def log_evidence(self) -> float:
        """The log of the target's total mass."""
        return float(np.log(relative(self.log_weights).mean()) + self.log_weights.max())

    @property
    def usable_logp(self) -> Floats:
        """The log densities of the points that `sample` returns."""
        return self.logp[self.log_weights > -np.inf]

    def log_mean_weight(self, log_ratios: Floats) -> float:
        """Return the log of a proposal's mean normalised weight under the target.

        That is minus the log of its efficiency. `log_ratios` are its log weights at the points
        of `sample`: the whole pool sees thin places that the proposal's own draws would miss.
        """
        weights = relative(self.log_weights[self.log_weights > -np.inf])
        return float(
            np.log(weights @ relative(log_ratios) / weights.sum())
            + log_ratios.max()
            - self.log_evidence
        )

    def sample(self, least_size: float) -> tuple[WeightedSample, float]:
        """Return the weighted points, tempered until they count for `least_size`, and the power."""
        usable = self.log_weights > -np.inf
        points, log_weights = self.points, self.log_weights
        if not usable.all():
            points, log_weights = points[usable], log_weights[usable]
        least_size = min(least_size, len(log_weights) / 2)
        power = 1.0
        while True:
            weights = relative(power * log_weights)
            weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
            if effective_size(weights) >= least_size or power < 1e-30:
                return WeightedSample.normalised(points, weights), power
            power *= 0.8 if power > 1e-3 else 0.1
