"""The sweep of a hierarchical model: shared parameters carry the standardised effects along.

Standardising each group's effects by their conditional mean and scale (Kleppe 2019; Tan 2021)
leaves them nearly independent of the shared parameters, however the model was typed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _findings
from .._arrays import Floats, Ints
from .._kernels import groups
from .._kernels.groups import CENTRES, DENSITY, SPARSITY, STUCK, VALUES, WIDTH
from .._kernels.local_moves import ATTEMPTS, Flat
from .._proposals.bent_mixture import BentMixture, Component
from .._proposals.blend import Blend
from .._proposals.ellipticals import Ellipticals
from .._proposals.with_effects import WithEffects
from .._storable import require, storable
from .._tape.tape import Tape
from .density import Density
from .local import flattened
from .sequential import tabled_draws
from .state import Draws, State
from .stream import Stream
from .transition import Transition


@dataclass(frozen=True, eq=False)
class Grouping:
    """A log density as one term for each group, and one of the shared parameters alone.

    Attributes
    ----------
    tape : Tape
        See `_kernels.groups`.
    shared, blocks : ndarray
        The columns of the shared parameters, and those of the effects as (member, group).
    names : tuple of str
        The variables that hold the effects.
    """

    tape: Tape
    shared: Ints
    blocks: Ints
    names: tuple[str, ...]

    def frame_around(self, centres: Floats, scales: Floats) -> Floats:
        """Make a frame without correlations, from arrays of (member, group)."""
        matrices = np.eye(len(centres))[..., None] * scales
        head = [np.log(scales).sum(axis=0), 0 * centres[0]]
        return np.vstack([*head, centres, matrices.reshape(-1, centres.shape[1])])

    def split(self, frame: Floats) -> tuple[Floats, Floats]:
        """Return a frame's centres as (member, group), and its matrices as (group, row, column)."""
        size = len(self.blocks)
        return frame[CENTRES : CENTRES + size], frame[CENTRES + size :].T.reshape(-1, size, size)

    def standardised(self, frame: Floats, effects: Floats) -> Floats:
        """Return the z of effects, both as (member, group)."""
        centres, matrices = self.split(frame)
        return np.ascontiguousarray(
            np.linalg.solve(matrices, (effects - centres).T[..., None])[..., 0].T
        )


def stencil_size(size: int) -> int:
    """Return the evaluations that fix a parabola in `size` dimensions."""
    return (size + 1) * (size + 2) // 2


def sparsity(z: Floats) -> Floats:
    """Return 1 / the density with which each group proposes z, which is (member, group)."""
    squares = 2 * z**2 / (z**2 + np.sqrt(z**4 + 4 * WIDTH**4))
    room = np.where(squares < 0.5, 1 - squares, (WIDTH**2 * squares / (z**2 + 1e-300)) ** 2)
    return ((2 - squares) * WIDTH / room**1.25).prod(axis=0)


def lattice(count: int, size: int) -> Floats:
    """Return a rank-1 lattice of `count` positions, a power of two, each after its log weight."""
    golden = 2 * int(count * 0.191) + 1
    steps = np.array([golden**n % count for n in range(size)])
    return np.column_stack(
        [np.full(count, -np.log(count)), np.arange(count)[:, None] * steps % count / count]
    )


@storable("carrying sweep")
@dataclass(eq=False)
class CarryingSweep(Transition):
    """`sweeps` times: an independence move of the shared parameters, then one for every group.

    The state's memo holds the frame, the standardised effects and the scalars of `groups.sweep`.

    Attributes
    ----------
    start, passes
        Where the standardisation begins, and how many of Newton's steps it may take.
    draws : int
        The importance draws for each group behind a log weight, as in the paper's section 4.
    calibration : ndarray
        A constant and slopes, which turn `groups.laplace` into the shared parameters' normalised
        log posterior. That only decides where local moves are made.
    """

    proposal: WithEffects
    stream: Stream
    sweeps: int
    start: Floats
    passes: int
    draws: int
    calibration: Floats

    def check(self) -> None:
        """See `storable`."""
        require(all(0 < n < 1000 for n in (self.sweeps, self.passes, self.draws)), "a sweep")
        require(self.calibration.shape == (1 + len(self.proposal.shared_columns),), "a sweep")

    def streams(self) -> list[Stream]:
        """See `Transition`."""
        return [self.stream]

    def most_evaluations(self) -> int:
        """See `Transition`."""
        size = math.isqrt(len(self.start) - CENTRES)
        move = 1 + self.passes * stencil_size(size)
        return self.sweeps * ((1 + ATTEMPTS) * move + self.draws + 1)

    def fitted(self) -> WithEffects:
        """See `Transition`."""
        return self.proposal

    def _grouping(self, density: Density) -> Grouping:
        found: Grouping | None = density.grouping()
        if found is not None and np.array_equal(found.blocks.ravel(), self.proposal.effect_columns):
            size, count = found.blocks.shape
            if self.start.shape == (CENTRES + size + size**2, count):
                return found
        raise ValueError("The chain was tuned for other groups than the model has now.")

    @cached_property
    def _flat(self) -> Flat:
        unused = Component(Blend(None, Ellipticals.single(np.zeros(1), np.eye(1)), np.ones(1)))
        return flattened(self.proposal.shared or BentMixture((unused,), np.ones(1)))

    def _draw_block(self, rng: np.random.Generator, count: int) -> tuple[Floats, ...]:
        shared = self.proposal.shared
        points = shared.sample(rng, count) if shared else np.empty((count, 0))
        logq = shared.logpdf(points) if shared else np.zeros(count)
        return points, logq, rng.random(count), rng.integers(2**53, size=count).astype(float)

    def _memo(self, grouping: Grouping, point: Floats) -> Floats:
        shared, frame = point[grouping.shared], np.empty(self.start.shape)
        with grouping.tape.workspace() as workspace:
            groups.standardise(workspace, shared, self.start, frame, self.passes)
            z = grouping.standardised(frame, point[grouping.blocks])
            weight = groups.laplace(frame) + self.calibration @ np.r_[1, shared]
            *frame[DENSITY], top = groups.values_at(workspace, shared, frame, z)
        effects = np.vstack([np.zeros((VALUES, z.shape[1])), z])
        effects[SPARSITY] = sparsity(z)
        logq = self.proposal.shared.logpdf(shared[None])[0] if self.proposal.shared else 0.0
        return np.concatenate([frame.ravel(), effects.ravel(), [top, logq, weight + top - logq]])

    def _parts(self, memo: Floats, grouping: Grouping) -> tuple[Floats, Floats, Floats]:
        effects = memo[self.start.size : -len(groups.SCALARS)].reshape(
            VALUES + len(grouping.blocks), self.start.shape[1]
        )
        return (
            memo[: self.start.size].reshape(self.start.shape),
            effects,
            memo[-len(groups.SCALARS) :],
        )

    def run(self, state: State, count: int, density: Density) -> tuple[State, Draws]:
        """See `Transition`."""
        grouping, position = self._grouping(density), self.stream.position
        memo = self._memo(grouping, state.point) if state.memo is None else state.memo.copy()
        held = state.point[grouping.shared], *self._parts(memo, grouping)
        offers = self.stream.take(count * self.sweeps, self._draw_block)
        nodes, columns = (
            lattice(self.draws, len(grouping.blocks)),
            (grouping.shared, grouping.blocks),
        )
        settings = self.start, self.passes, nodes, self.calibration
        with grouping.tape.workspace() as first, grouping.tape.workspace() as second:
            points, results, log_weights = groups.sweep(
                (first, second), settings, self._flat, columns, held, offers, position
            )
        draws = tabled_draws(points, results, log_weights)
        return State(points[-1].copy(), float(draws.logp[-1]), memo), draws.grouped(self.sweeps)

    def trouble(self, state: State, density: Density) -> str | None:
        """See `Transition`."""
        if state.memo is None:
            return None
        grouping = self._grouping(density)
        stuck = np.flatnonzero(self._parts(state.memo, grouping)[1][STUCK])
        labels = [density.label(column) for column in grouping.blocks[0, stuck]]
        return _findings.groups_stuck(labels) if labels else None
