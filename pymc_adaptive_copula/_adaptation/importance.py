"""Section 4: the importance densities with which random effects are integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from .problem import Density

_KAPPA = 4.0
# Noise of this variance costs a few points of acceptance.
_WANTED_VARIANCE = 0.02
_FEWEST_DRAWS, _MOST_DRAWS = 8, 1024


@dataclass(frozen=True, eq=False)
class Importance:
    """One normal density per group, and how many draws are taken from each.

    The noise of an estimate is a hash of `key` and the point. Every proposal therefore gets
    fresh noise, whichever worker evaluates it.

    Attributes
    ----------
    means, variances : ndarray
        Estimated posterior moments of the effects.
    noise_variance : float
        The measured variance of the log likelihood estimate.
    """

    key: float
    draws: int
    means: Floats
    variances: Floats
    noise_variance: float = np.nan
    refreshes: int = 0

    @property
    def settings(self) -> Floats:
        """The vector that `Density.estimate` takes."""
        return np.concatenate(
            [[self.key, self.draws], self.means, np.sqrt(_KAPPA * self.variances)]
        )

    @classmethod
    def start(cls, density: Density, points: Floats, rng: np.random.Generator) -> "Importance":
        """Begin with the paper's N(0, 1.5), and home in on the effects at `points`."""
        groups = density.groups
        importance = cls(rng.random(), 64, np.zeros(groups), np.full(groups, 1.5 / _KAPPA))
        for _ in range(4):
            importance = importance._moved_to(density, points, 1.0)
        return importance._sized(density, points, rng)

    def refreshed(
        self, density: Density, iterates: Floats, rng: np.random.Generator
    ) -> "Importance":
        """Average the moments at the latest iterates into the earlier ones."""
        count = self.refreshes + 1
        points = np.unique(iterates[:: max(1, len(iterates) // 20)], axis=0)
        moved = self._moved_to(density, points, max(1 / (count + 1), 0.1))
        moved = replace(moved, refreshes=count)
        return moved._sized(density, points, rng) if count.bit_count() == 1 else moved

    def _moved_to(self, density: Density, points: Floats, share: float) -> "Importance":
        results = density.estimate(points, self.settings)
        results = results[np.isfinite(results).all(axis=1)]
        if not len(results):
            return self
        first, second = results[:, 1:].mean(axis=0).reshape(2, -1)
        means = (1 - share) * self.means + share * first
        squares = (1 - share) * (self.variances + self.means**2) + share * second
        # A density that is far too wide puts all weight on one draw, and then shows no variance.
        return replace(
            self, means=means, variances=np.maximum(squares - means**2, self.variances / 25)
        )

    def _sized(self, density: Density, points: Floats, rng: np.random.Generator) -> "Importance":
        """Take the fewest draws that keep the noise small."""
        points = points[:: max(1, len(points) // 6)]
        trial = replace(self, draws=_FEWEST_DRAWS)
        while True:
            repeats = [replace(trial, key=key).settings for key in rng.random(8)]
            estimates = np.array([density.estimate(points, settings)[:, 0] for settings in repeats])
            variance = float(estimates.var(axis=0, ddof=1).mean())
            if variance < _WANTED_VARIANCE or trial.draws >= _MOST_DRAWS:
                return replace(trial, noise_variance=variance)
            trial = replace(trial, draws=trial.draws + _FEWEST_DRAWS * max(1, trial.draws // 16))
