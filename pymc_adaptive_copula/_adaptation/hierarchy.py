"""The default policy for a model whose effects are independent across groups."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .. import _findings
from .._arrays import Array, Floats
from .._kernels import groups
from .._proposals.bent_mixture import BentMixture
from .._proposals.weighted import WeightedSample
from .._proposals.with_effects import WithEffects
from .._transitions.density import Density
from .._transitions.groups import CarryingSweep, Grouping, lattice, sparsity, stencil_size
from .._transitions.state import Draws, State
from .._transitions.stream import Stream
from .._transitions.sweep import BLOCK_SIZE
from .default import DefaultPolicy, jumps_for
from .marginal import NEAR_PASSES, Marginal, quadrature
from .problem import Meter, Options
from .review import review
from .tuner import Tuner

# The joint proposal is an option up to this many parameters, or fewer if none is shared...
_JOINT_DIMENSIONS, _JOINT_WITHOUT_SHARED = 50, 20
# ...and the better one if it would diverge by less than this from the effects' conditionals.
# That is measured at a few typical points, which understate what a funnel does further out.
_JOINT_DIVERGENCE = 0.02
# The default budget, in usual values of the marginal density.
_BASE_VALUES, _VALUES_PER_COVARIANCE = 50_000, 30
# What the checks before and after the fit may take, in the marginal's dearest values.
_CHECKS = 20
# A group's proposal misses mass if scouts find this share where its weight is over this.
_SCOUTS, _MISSED_MASS, _MISSED_WEIGHT, _SCOUT_SCALE = 48, 0.01, 100.0, 5.0
# The evidence takes the fewest of these draws a group that keep a log weight's variance below this.
_DRAWS, _WEIGHT_VARIANCE = (2, 4, 8, 16, 32, 64), 0.3


class HierarchyPolicy(DefaultPolicy):
    """Tunes on the shared parameters alone, or hands over to the joint tuner if that is better."""

    def __init__(self, options: Options, grouping: Grouping, insisted: bool) -> None:
        super().__init__(options)
        self._grouping, self._insisted = grouping, insisted
        self._marginal: Marginal | None = None
        self._shared: Tuner | None = None
        self._joint, self._inspected = False, False
        # A usual value of the marginal density takes one stencil and a quadrature, as a sweep does.
        self._usual_price = stencil_size(len(grouping.blocks)) + len(
            quadrature(len(grouping.blocks))
        )

    def budget(self, dim: int) -> int:
        """See `Policy`."""
        if self._joint or self.options.budget is not None:
            return super().budget(dim)
        values = _BASE_VALUES + _VALUES_PER_COVARIANCE * len(self._grouping.shared) ** 2
        return self._usual_price * values * self.options.chains

    def prepare(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """See `Policy`."""
        if self._joint:
            return super().prepare(density, state, rng)
        with np.errstate(all="ignore"):
            marginal = self._marginal or self._set_out(density, state, rng)
            tuner = self._shared
            if tuner is not None and not self._joint:
                tuner.spent = marginal.made
                tuner.advance(marginal, rng)
                self.stage, self.report.history = tuner.stage, tuner.history
            if not (self._inspected or self._joint) and (tuner is None or tuner.rounds):
                self._inspect(marginal, density, rng)
            if not self._joint and (tuner is None or tuner.done):
                state = self._finish(marginal, rng)
        self.spent = marginal.made
        return state

    def _set_out(self, density: Density, state: State, rng: np.random.Generator) -> Marginal:
        grouping, budget = self._grouping, self.budget(len(state.point))
        self._marginal = marginal = Marginal(density, grouping, state.point)
        shared, few = state.point[grouping.shared], len(state.point) <= _JOINT_WITHOUT_SHARED
        self._joint = budget < 2 * _CHECKS * marginal.price or (
            few and not len(shared) and not self._insisted
        )
        if not self._joint and not _is_split_rightly(marginal, state, rng):
            self.report.notes.append(
                "The groups' densities do not add up to the model's, so they are not used."
            )
            self._joint = True
        if len(shared) and not self._joint:
            start = State(shared, float(marginal(shared[None])[0]))
            self._shared = Tuner(
                _for_shared(self.options, grouping, rng), start, budget - _CHECKS * marginal.price
            )
        return marginal

    def _centre(self) -> Floats:
        return (
            self._shared.rounds.fits[0].mean
            if self._shared and self._shared.rounds
            else np.empty(0)
        )

    def _inspect(self, marginal: Marginal, density: Density, rng: np.random.Generator) -> None:
        """At the mode: settle the frame, and see whether the joint proposal would be better."""
        self._inspected, shared, grouping = True, self._centre(), self._grouping
        for _ in range(2):
            marginal.start = marginal.frame_at(shared)
        frame, size = marginal.start, len(grouping.blocks)
        marginal.nodes = quadrature(size)
        integrals = marginal.integrals(shared, frame, marginal.nodes)
        skew = np.abs(integrals - marginal.integrals(shared, frame, quadrature(size, 1)))[:-1]
        marginal.following, marginal.passes = False, NEAR_PASSES
        if skew.max() < 1e-9 * (1 + np.abs(integrals).max()):
            # The conditionals are normal, so one parabola is exact.
            marginal.passes, marginal.nodes = 1, quadrature(size, 1)
        may_be_joint = (
            not self._insisted and grouping.blocks.size + len(shared) <= _JOINT_DIMENSIONS
        )
        missed = (
            _missed_mass(marginal, density, shared, integrals[:-1], rng)
            if marginal.passes > 1
            else 0 * skew
        )
        if (stray := np.flatnonzero(missed > _MISSED_MASS)).size:
            self._joint = may_be_joint
            self.report.findings = [
                _findings.groups_misfit(list(map(density.label, grouping.blocks[0, stray])))
            ]
        elif may_be_joint and self._shared and self._shared.rounds:
            points = self._shared.rounds.proposal.sample(rng, 10 + 3 * len(shared))
            self._joint = _summary(marginal, None, points)[1] + skew.sum() < _JOINT_DIVERGENCE

    def _finish(self, marginal: Marginal, rng: np.random.Generator) -> State:
        tuner, grouping, report = self._shared, self._grouping, self.report
        proposal, shared, points, sweeps = None, np.empty(0), np.empty((2, 0)), 1
        if tuner is not None and tuner.rounds is not None:
            report.findings += review(tuner, Meter(marginal, tuner.budget, marginal.made))
            report.evidence = tuner.rounds.pool.log_evidence, tuner.rounds.pool.evidence_error
            marginal.start, proposal = marginal.frame_at(self._centre()), tuner.rounds.proposal
            spare = (tuner.budget - marginal.made) // marginal.price // 2
            shared, points = (
                tuner.pick_start(rng).point,
                tuner.typical().resample(rng, min(20 + 4 * proposal.dim, max(spare, 2))),
            )
            sweeps = jumps_for(
                tuner.rounds, marginal.made // self._usual_price // self.options.chains
            )
        summary, draws = (
            _summary(marginal, proposal, points)[0],
            _evidence_draws(marginal, self._centre(), rng),
        )
        calibration = _calibration(marginal, points, report.evidence[0] if report.evidence else 0.0)
        stream = Stream.start(rng, BLOCK_SIZE)
        self.transition = CarryingSweep(
            summary, stream, sweeps, marginal.start, marginal.passes, draws, calibration
        )
        size, count = grouping.blocks.shape
        report.notes.append(_findings.groups_found(grouping.names, count, size, len(shared)))

        frame, z = marginal.frame_at(shared), rng.standard_normal(grouping.blocks.shape)
        z *= np.isfinite(marginal.values(shared, frame, z)[:-1])
        state = State(np.empty(summary.dim), float(marginal.values(shared, frame, z).sum()))
        groups.write_point(shared, frame, z, (grouping.shared, grouping.blocks), state.point)
        self.replay = Draws.resting(state)
        return state


def _for_shared(options: Options, grouping: Grouping, rng: np.random.Generator) -> Options:
    """Restrict the user's starting values to the shared parameters."""
    columns, warm, mean, factor = grouping.shared, options.warm_start, options.mean, options.factor
    if isinstance(warm, WithEffects) and np.array_equal(warm.shared_columns, columns):
        return replace(options, warm_start=warm.shared, thrifty=True)
    if warm is not None:
        points = warm.sample(rng, 100 + 10 * len(columns))[:, columns]
        mean, factor = WeightedSample.normalised(points, np.ones(len(points))).moments
    else:
        mean = None if mean is None else mean[columns]
        factor = None if factor is None else np.linalg.cholesky(factor[columns] @ factor[columns].T)
    return replace(options, warm_start=None, mean=mean, factor=factor, thrifty=True)


def _is_split_rightly(marginal: Marginal, state: State, rng: np.random.Generator) -> bool:
    """Check that the groups add up to the model, and that moving some leaves the others alone."""
    grouping = marginal.groups
    shared, still = state.point[grouping.shared], rng.random(grouping.blocks.shape[1] + 1) < 0.5
    before = marginal.values(shared, marginal.start, np.zeros(grouping.blocks.shape))
    still[-1] = True
    after = marginal.values(
        shared, marginal.start, 0.1 * rng.normal(size=grouping.blocks.shape) * ~still[:-1]
    )
    adds_up = abs(before.sum() - state.logp) < 1e-8 * (1 + np.abs(before).sum())
    return bool(adds_up and np.array_equal(before[still], after[still]))


def _missed_mass(
    marginal: Marginal,
    density: Density,
    shared: Floats,
    integrals: Floats,
    rng: np.random.Generator,
) -> Array:
    """Estimate the share of each group's mass that lies where its proposal hardly goes."""
    grouping, frame = marginal.groups, marginal.start
    centre, spread = density.prior_centre[grouping.blocks], density.prior_spread[grouping.blocks]
    found, shifts = np.zeros((2, len(integrals))), rng.random(grouping.blocks.shape)
    for node in lattice(_SCOUTS, len(centre))[:, 1:]:
        positions = (node[:, None] + shifts) % 1
        near = _SCOUT_SCALE * np.tan(np.pi * (positions - 0.5))
        scouts = [
            (near, -np.log(np.pi * _SCOUT_SCALE * (1 + (near / _SCOUT_SCALE) ** 2)).sum(axis=0))
        ]
        if np.isfinite(spread).all():
            normals = stats.norm.ppf(positions)
            log_density = -(normals**2 / 2 + np.log(spread * np.sqrt(2 * np.pi))).sum(axis=0)
            scouts.append(
                (
                    grouping.standardised(frame, centre + spread * normals),
                    log_density + frame[groups.LOG_VOLUME],
                )
            )
        for total, (z, log_density) in zip(found, scouts):
            target = marginal.values(shared, frame, z)[:-1] + frame[groups.LOG_VOLUME] - integrals
            missed = target + np.log(sparsity(z)) > np.log(_MISSED_WEIGHT)
            total += np.where(missed, np.exp(target - log_density) / _SCOUTS, 0.0)
    return found.max(axis=0)


def _evidence_draws(marginal: Marginal, shared: Floats, rng: np.random.Generator) -> int:
    """Choose the importance draws a group, from the spread of two estimates of every group."""
    for draws in _DRAWS:
        nodes, seed = (
            lattice(draws, len(marginal.groups.blocks)),
            rng.integers(2**63, size=1, dtype=np.uint64),
        )
        first, second = (marginal.integrals(shared, marginal.start, nodes, seed) for _ in range(2))
        if np.nansum((first - second) ** 2) / 2 < _WEIGHT_VARIANCE:
            break
    return draws


def _calibration(marginal: Marginal, points: Floats, log_evidence: float) -> Floats:
    """Regress what `groups.laplace` lacks of the normalised marginal density on the parameters."""
    gaps, centre, spread = [], points.mean(axis=0), points.std(axis=0) + 1e-300
    for shared in points:
        frame = marginal.frame_at(shared)
        gaps.append(
            marginal.integrals(shared, frame, marginal.nodes)[:-1].sum() - groups.laplace(frame)
        )
    known = np.nan_to_num(gaps, posinf=0, neginf=0)
    slopes = np.linalg.lstsq((points - centre) / spread, known - known.mean())[0] / spread
    return np.r_[known.mean() - slopes @ centre - log_evidence, slopes]


def _summary(
    marginal: Marginal, proposal: BentMixture | None, points: Floats
) -> tuple[WithEffects, float]:
    """Regress the frames on the shared parameters.

    Also returns the divergence that a constant scale and a linear centre would leave.
    """
    grouping, centre, spread = marginal.groups, points.mean(axis=0), points.std(axis=0) + 1e-300
    centres, matrices = map(
        np.array, zip(*(grouping.split(marginal.frame_at(row)) for row in points))
    )
    centres = centres.reshape(len(points), -1)
    log_scales = np.log(np.linalg.norm(matrices, axis=-1)).mT.reshape(len(points), -1)
    design = np.column_stack([np.ones(len(points)), (points - centre) / spread])
    locations, slopes = (
        np.linalg.pinv(design) @ np.nan_to_num(each) for each in (centres, log_scales)
    )
    misfit = (centres - design @ locations) / np.exp(log_scales)
    divergence = float(log_scales.var(axis=0).sum() + (misfit**2).mean(axis=0).sum() / 2)
    columns = grouping.shared, grouping.blocks.ravel()
    return WithEffects(proposal, *columns, centre, spread, locations, slopes), divergence
