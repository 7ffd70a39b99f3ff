"""The posterior of a hierarchical model's shared parameters, with the effects integrated out.

Tuning searches this. The joint mode of a centred model, where the effects' scale is zero, holds no
mass, and is no mode here.
"""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._arrays import Array, Floats
from .._kernels import frames, groups
from .._transitions.density import Density
from .._transitions.grouping import Grouping, lattice, stencil_size

# The most of Newton's steps that standardise the effects. One or two are usual, but a chain sticks
# in any tail where they run out. A scout has gone astray if it needs the second number.
_PASSES, _SCOUT_PASSES = 30, 12
# Conditionals are normal if, this many SDs out, their parabolas are right to this share.
_FAR, _EXACT = 100.0, 1e-6
# Gauss-Hermite nodes for each effect, in blocks of one and two. Larger blocks get two on each axis.
_NODES = {1: 5, 2: 3}
# The evidence takes the fewest of these draws a group that keep a log weight's variance below this.
_DRAWS, _WEIGHT_VARIANCE = (2, 4, 8, 16, 32, 64), 0.3
NO_SEED = np.empty(0, np.uint64)


def quadrature(size: int, nodes: int | None = None) -> Floats:
    """Return a rule for a block of `size` effects, as rows of a log weight and a point."""
    if nodes or size in _NODES:
        x, weights = hermegauss(nodes or _NODES[size])
        grid = np.array(list(itertools.product(range(len(x)), repeat=size)))
        points, log_weights = x[grid], np.log(weights)[grid].sum(axis=1)
    else:
        points = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
        log_weights = np.full(2 * size, size / 2 * np.log(2 * np.pi) - np.log(2 * size))
    return np.column_stack([log_weights + (points**2).sum(axis=1) / 2, points])


class Marginal(Density):
    """Integrates each group by adaptive quadrature. An evaluation is one pass over all groups.

    Attributes
    ----------
    columns, effect_columns : ndarray
        Where its own coordinates, and those that it integrates out, lie in the model's.
    start : ndarray
        The frame that Newton's method begins from. While `following`, it is the best point's so
        far.
    wary : bool
        Whether a point counts as impossible if Newton's method takes `_SCOUT_PASSES` there. That is
        for scouts, which would otherwise climb on rough values far from the posterior.
    """

    def __init__(self, density: Density, grouping: Grouping, point: Floats) -> None:
        self.groups, self.following, self._best = grouping, True, -np.inf
        self.columns, self.effect_columns = grouping.shared, grouping.blocks.ravel()
        self.prior_centre = density.prior_centre[self.columns]
        self.prior_spread = density.prior_spread[self.columns]
        self.start = grouping.frame_around(point[grouping.blocks], np.ones(grouping.blocks.shape))
        self.passes, self.nodes = _PASSES, quadrature(len(grouping.blocks))
        self.made, self.wary = 0, False

    @property
    def price(self) -> int:  # type: ignore[override]
        """See `Density`."""
        return self.passes * stencil_size(len(self.groups.blocks)) + len(self.nodes)

    @property
    def usual_price(self) -> int:  # type: ignore[override]
        """See `Density`. This is about what a sweep takes."""
        size = len(self.groups.blocks)
        return stencil_size(size) + len(quadrature(size))

    @property
    def set_up_price(self) -> int:
        """The most that its own checks can take."""
        return 0

    def completed(self, point: Floats) -> Floats:
        """Return all that the groups count as shared, at a point of this density."""
        return point

    def settle(self, point: Floats) -> None:
        """Start Newton's method from the effects at this point, from now on."""
        shared, self.following = self.completed(point), False
        for _ in range(2):
            self.start = self.frame_at(shared)

    def is_normal(self, shared: Floats, rng: np.random.Generator) -> bool:
        """Whether every group's conditional is normal, at the point where `start` has settled."""
        z = _FAR * rng.standard_normal(self.groups.blocks.shape)
        drops = self.start[frames.DENSITY] - self.values(shared, self.start, z)[:-1]
        return bool((np.abs(drops - (z**2).sum(axis=0) / 2) < _EXACT * _FAR**2).all())

    def survey(self, point: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """Return the effects' centres and SDs, and what the sweep's own height lacks of a value."""
        frame = self.frame_at(point)
        gap = self.integrals(point, frame, self.nodes)[:-1].sum() - frames.laplace(frame)
        centres, sds = self.groups.split(frame)
        return centres.ravel(), sds.ravel(), gap

    def evidence_draws(self, shared: Floats, rng: np.random.Generator) -> int:
        """Choose the importance draws a group, from the spread of two estimates of every group."""
        for draws in _DRAWS:
            nodes = lattice(draws, len(self.groups.blocks))
            seed = rng.integers(2**63, size=1, dtype=np.uint64)
            first, second = (self.integrals(shared, self.start, nodes, seed) for _ in range(2))
            if np.nansum((first - second) ** 2) / 2 < _WEIGHT_VARIANCE:
                break
        return draws

    def frame_at(self, shared: Floats) -> Floats:
        """Standardise the effects."""
        frame = np.empty(self.start.shape)
        with self.groups.tape.workspace() as workspace:
            self.made += frames.standardise(workspace, (self.start, self.passes), shared, frame)
        return frame

    def integrals(
        self, shared: Floats, frame: Floats, nodes: Floats, seed: Array = NO_SEED
    ) -> Floats:
        """Return each group's log integral by other `nodes`, as `groups.integrate` does."""
        self.made += len(nodes)
        with self.groups.tape.workspace() as workspace:
            frames.standardise(workspace, (frame, 0), shared, frame.copy())
            return groups.integrate(workspace, frame, nodes, seed)

    def values(self, shared: Floats, frame: Floats, z: Floats) -> Floats:
        """Return each group's log density at standardised effects, then the shared terms."""
        self.made += 1
        with self.groups.tape.workspace() as workspace:
            return frames.values_at(workspace, shared, frame, z)

    def charged(self, points: Floats) -> tuple[Floats, int]:
        """See `Density`."""
        before, values = self.made, np.full(len(points), -np.inf)
        frame, best = np.empty(self.start.shape), self.start
        stencil = stencil_size(len(self.groups.blocks))
        newton = self.start, min(self.passes, _SCOUT_PASSES) if self.wary else self.passes
        with self.groups.tape.workspace() as workspace:
            for n, shared in enumerate(points):
                made = frames.standardise(workspace, newton, shared, frame)
                self.made += made
                if self.wary and made == _SCOUT_PASSES * stencil:
                    continue
                self.made += len(self.nodes)
                values[n] = groups.integrate(workspace, frame, self.nodes, NO_SEED).sum()
                if self.following and self._best < values[n] < np.inf:
                    self._best, best = values[n], frame.copy()
        self.start = best
        return values, self.made - before

    def __call__(self, points: Floats) -> Floats:
        """See `Density`."""
        return self.charged(points)[0]
