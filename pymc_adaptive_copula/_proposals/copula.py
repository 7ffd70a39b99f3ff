"""The t copula with mixture marginals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, Floats
from .._kernels import spline
from .ellipticals import Ellipticals
from .marginals import Marginals
from .weighted import WeightedSample

# The paper's 1000 stands for the Gaussian copula.
_DOFS = (np.inf, 10.0, 5.0, 3.0)


@dataclass(frozen=True, eq=False)
class Copula:
    """A multivariate t whose coordinates pass through one monotone map each.

    The maps are splines through the marginals' quantiles. `logpdf` inverts those same splines,
    so it is the density of what `transform` returns, however well they follow the marginals.

    Attributes
    ----------
    marginals : Marginals
    factor : ndarray
        Lower Cholesky factor of the correlation matrix of the scores.
    dof : float
        Degrees of freedom, infinite for the Gaussian copula.
    """

    marginals: Marginals
    factor: Floats
    dof: float

    @classmethod
    def normal(cls, mean: Floats, factor: Floats) -> "Copula":
        """Make the multivariate normal whose covariance has this Cholesky factor."""
        sds = np.linalg.norm(factor, axis=1)
        return cls(Marginals.normal(mean, sds), factor / sds[:, None], np.inf)

    @classmethod
    def fit(cls, sample: WeightedSample) -> "Copula":
        """Fit the marginals, then choose the degrees of freedom by profile likelihood."""
        marginals = Marginals.fit(sample)
        best, best_score = cls.normal(*sample.moments), -np.inf
        for dof in _DOFS:
            scores, log_volume = spline.inverse(sample.points, *marginals.spline_tables(dof))
            scored = WeightedSample(scores, sample.weights)
            candidate = cls(marginals, scored.moments[1] / scored.sds[:, None], dof)
            score = sample.weights @ (candidate._scores.evaluate(scores)[0][0] - log_volume)
            # The profile has one peak, so heavier tails need no trial once it falls.
            if not score > best_score:
                break
            best, best_score = candidate, score
        return best

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        return self.marginals.spline_tables(self.dof)

    @cached_property
    def _scores(self) -> Ellipticals:
        return Ellipticals.single(np.zeros(len(self.factor)), self.factor, self.dof)

    def transform(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """Turn standard normal rows into draws."""
        return spline.forward(self._scores.transform(0, normals, rng), *self._tables)

    def logpdf(self, points: Floats) -> Floats:
        """Return the log density of each row."""
        scores, log_volume = spline.inverse(points, *self._tables)
        return self._scores.evaluate(scores)[0][0] - log_volume

    def mirror(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the points with opposite scores, and the log Jacobian of that reflection."""
        scores, log_volume = spline.inverse(points, *self._tables)
        mirrored = spline.forward(-scores, *self._tables)
        return mirrored, spline.inverse(mirrored, *self._tables)[1] - log_volume
