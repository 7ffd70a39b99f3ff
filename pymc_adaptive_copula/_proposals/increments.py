"""Symmetric increments for random walk moves."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._storable import storable
from .blend import Blend
from .ellipticals import Ellipticals


def ridge_directions(factor: Floats) -> Floats:
    """Return, per row, the move that shifts one coordinate by its SD while the rest follow it."""
    return (factor / np.linalg.norm(factor, axis=1)[:, None]) @ factor.T


@storable("local increments")
@dataclass(frozen=True, eq=False)
class LocalIncrements:
    """Moves of many lengths, shaped by a randomly chosen component.

    Half move every coordinate. The others run along one ridge or one axis, which is how a
    chain enters and leaves a mode that differs from the rest in a single parameter.
    """

    shapes: Ellipticals
    weights: Floats

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw `count` increments."""
        dim = self.shapes.means.shape[1]
        increments = np.zeros((count, dim))
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        kinds = rng.choice(3, count, p=[0.5, 0.35, 0.15])
        axes = rng.integers(dim, size=count)
        lengths = np.exp(rng.uniform(-1.5, 0.5, (count, 1)))
        normals = rng.standard_normal((count, dim))
        for index, factor in enumerate(self.shapes.factors):
            whole, ridge, axis = (
                np.flatnonzero((chosen == index) & (kinds == k)) for k in range(3)
            )
            increments[whole] = 2.38 / np.sqrt(dim) * normals[whole] @ factor.T
            increments[ridge] = 8.0 * normals[ridge, :1] * ridge_directions(factor)[axes[ridge]]
            sds = np.linalg.norm(factor, axis=1)
            increments[axis, axes[axis]] = 2.0 * normals[axis, 0] * sds[axes[axis]]
        return increments * lengths


@dataclass(frozen=True)
class WalkScales:
    """The settings of section 2.1's random walk. None stands for the paper's value."""

    components: int = 3
    kappa1: float | None = None
    kappa2: float | None = None
    kappa3: float = 25.0
    third_dof: float = np.inf

    def increments(self, fixed: Floats, running: Floats | None) -> Blend:
        """Mix the components, given Cholesky factors of the fixed and running covariances."""
        dim = len(fixed)
        terms = [(fixed, self.kappa1 or 0.1**2 / dim, np.inf)]
        weights = [1.0]
        if running is not None:
            terms.append((running, self.kappa2 or 2.38**2 / dim, np.inf))
            weights = [0.05, 0.95]
            if self.components == 3:
                terms.append((running, self.kappa3, self.third_dof))
                weights = [0.05, 0.9, 0.05]
        factors = np.array([np.sqrt(kappa) * factor for factor, kappa, _ in terms])
        dofs = np.array([dof for *_, dof in terms])
        return Blend(
            None, Ellipticals(np.zeros((len(terms), dim)), factors, dofs), np.array(weights)
        )


Increments = LocalIncrements | Blend
