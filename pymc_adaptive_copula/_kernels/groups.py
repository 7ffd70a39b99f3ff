"""Kernels for effects that are independent across groups. Each pass treats all groups at once.

A group's effects are ``centre + matrix @ z``, by a normal approximation of their conditional
posterior. A frame holds that for all groups, one column each: see the row numbers below. The
tape's outputs are each group's log density, then the terms of the shared parameters alone.
"""

import math

import numpy as np

from .._arrays import Array, Floats, Ints
from . import vector_math
from .jit import inlined, kernel
from .local_moves import (
    ACCEPTANCE,
    ACCEPTED,
    ATTEMPTS,
    EVALUATIONS,
    INVALID,
    LOGP,
    Flat,
    eagerness_at,
    propose,
)
from .player import EARLY_COUNT, EARLY_INPUTS, LATE_INPUTS, OUTPUTS, Workspace, play
from .random_bits import uniform
from .scan import acceptance

# The rows of a frame: the log determinant, the log density, k centres, then the k by k matrix.
LOG_VOLUME, DENSITY, CENTRES = 0, 1, 2
# The rows of a chain's standardised effects: the proposal's 1 / density, the rejections in a row,
# whether they have ever been too many, then the k values of z.
SPARSITY, REJECTIONS, STUCK, VALUES = 0, 1, 2, 3
# What a chain knows of its shared parameters: their own terms, the proposal, and their log weight.
SCALARS = TOP, LOGQ, WEIGHT = 0, 1, 2
# The nodes of three-point Gauss-Hermite quadrature: a parabola through them fits the bulk.
_STENCIL = math.sqrt(3.0)
# A frame has settled if its mean and its largest squared change are below these, in SDs.
_SETTLED_MEAN, _SETTLED_MOST = 0.4, 9.0
# A step that lost this much log density is taken back to this share of its length.
_OVERSHOT, _RETREAT = 3.0, 0.25
# z = WIDTH s / (1 - s^2)^(1/4) for uniform s is nearly normal in its bulk, with the tails of a t4.
WIDTH = 1.25
# A weight is made so seldom that the evidence costs one evaluation in this many sweeps.
_SWEEPS_PER_NODE = 4
# A run of rejections matters once it is this long, and this share of the sweeps so far.
_SHORTEST_RUN, _RUN_SHARE = 100, 0.03


@inlined
def _begin(workspace: Workspace, shared: Floats) -> None:
    """Do the work that depends on the shared parameters alone."""
    code, memory, ports = workspace
    for i in range(len(shared)):
        memory[ports[EARLY_INPUTS] + i] = shared[i]
    play(code, memory, 0, ports[EARLY_COUNT])


@kernel
def _evaluate(workspace: Workspace, frame: Floats, z: Floats) -> Floats:
    """Return the tape's outputs, in its own memory, at standardised effects."""
    (code, memory, ports), (size, count) = workspace, z.shape
    for i in range(size):
        effects = memory[ports[LATE_INPUTS] + i * count :][:count]
        for j in range(count):
            effects[j] = frame[CENTRES + i, j]
        for m in range(size):
            row, values = frame[CENTRES + size + i * size + m], z[m]
            for j in range(count):
                effects[j] += row[j] * values[j]
    play(code, memory, ports[EARLY_COUNT], len(code))
    return memory[ports[OUTPUTS] : ports[OUTPUTS] + count + 1]


@inlined
def _copy(source: Floats, target: Floats) -> None:
    flat_source, flat_target = source.reshape(-1), target.reshape(-1)
    for n in range(len(flat_target)):
        flat_target[n] = flat_source[n]


@kernel
def _stencil(workspace: Workspace, frame: Floats, size: int) -> Floats:
    """Evaluate at the centre, a step either way along each axis, and a step along each pair."""
    z, values = (
        np.empty((size, frame.shape[1])),
        np.empty(((size + 1) * (size + 2) // 2, frame.shape[1])),
    )
    n = 0
    for first in range(-1, size):
        for second in range(-1 if first < 0 else -2, max(first, 0)):
            for i in range(size):
                step = _STENCIL * ((i == first) * (-1.0 if second == -1 else 1.0) + (i == second))
                for j in range(z.shape[1]):
                    z[i, j] = step
            _copy(_evaluate(workspace, frame, z), values[n])
            n += 1
    return values


@inlined
def _newton(values: Floats, j: int, size: int, root: Floats, step: Floats) -> bool:
    """Fit one group's parabola: its precision's Cholesky factor, and the step that this whitens."""
    middle, n, concave = values[0, j], 1, True
    for i in range(size):
        ahead, behind = values[n, j] - middle, values[n + 1, j] - middle
        pivot, slope, other = -(ahead + behind) / _STENCIL**2, (ahead - behind) / (2 * _STENCIL), 1
        for m in range(i):
            cross = (ahead + values[other, j] - values[n + 2 + m, j]) / _STENCIL**2
            for p in range(m):
                cross -= root[i, p] * root[m, p]
            root[i, m], other = cross / root[m, m], other + 2 + m
            pivot, slope = pivot - root[i, m] ** 2, slope - root[i, m] * step[m]
        if not 1e-12 < pivot < 1e300:
            # Beside a wall the stencil shrinks, and on a convex slope it moves uphill and grows.
            walled, concave = not abs(ahead + behind) < 1e300, False
            pivot, slope = (
                1 / _RETREAT**2 if walled else _RETREAT,
                0.0 if walled else np.sign(slope),
            )
            for m in range(i):
                root[i, m] = 0.0
        root[i, i] = math.sqrt(pivot)
        step[i], n = slope / root[i, i], n + 2 + i
    return concave


@kernel
def standardise(
    workspace: Workspace, shared: Floats, start: Floats, frame: Floats, passes: int
) -> int:
    """Fill `frame` by Newton's method from `start`, and return the evaluations that took.

    The result is a fixed function of `shared`. That is all that exactness needs of it. Its
    densities are those of each parabola's top.
    """
    count, size = frame.shape[1], int(math.sqrt(len(frame) - CENTRES))
    root, step, last = np.empty((size, size)), np.empty(size), np.empty((CENTRES + size, count))
    _begin(workspace, shared)
    _copy(start, frame)
    for done in range(passes):
        values, total, most = _stencil(workspace, frame, size), 0.0, 0.0
        for j in range(count):
            if (
                done
                and not values[0, j] > last[DENSITY, j] - _OVERSHOT
                and last[DENSITY, j] > -np.inf
            ):
                for i in range(CENTRES, CENTRES + size):
                    frame[i, j] = last[i, j] + _RETREAT * (frame[i, j] - last[i, j])
                most = np.inf
                continue
            concave, rise, change, stretch = _newton(values, j, size, root, step), 0.0, 0.0, 1.0
            last[DENSITY, j] = values[0, j]
            for i in range(size):
                first, last[CENTRES + i, j] = CENTRES + size + i * size, frame[CENTRES + i, j]
                for m in range(size):
                    entry = frame[first + m, j]
                    for p in range(m):
                        entry -= frame[first + p, j] * root[m, p]
                    frame[first + m, j] = entry = entry / root[m, m]
                    frame[CENTRES + i, j] += entry * step[m]
                rise, stretch = rise + step[i] ** 2, stretch * root[i, i]
                change += step[i] ** 2 + (root[i, i] - 1 / root[i, i]) ** 2
            frame[LOG_VOLUME, j] -= math.log(stretch)
            frame[DENSITY, j] = values[0, j] + (rise / 2 if concave else 0.0)
            total, most = total + change, max(most, change if concave else _SETTLED_MOST)
        if total < _SETTLED_MEAN * count and most < _SETTLED_MOST:
            return (done + 1) * len(values)
    return passes * (size + 1) * (size + 2) // 2


@inlined
def _stretch(position: float) -> tuple[float, float]:
    """Return z at a position between 0 and 1, and its slope there, which is 1 / its density."""
    s, room = 2 * position - 1, 4 * position * (1 - position)
    root = WIDTH / math.sqrt(math.sqrt(room))
    return s * root, (2 - s * s) * root / room


@kernel
def integrate(workspace: Workspace, frame: Floats, nodes: Floats, state: Array) -> Floats:
    """Return the log of each group's integral, then the shared terms.

    Each row of `nodes` is a log weight and a z. If `state` seeds a generator, the rows are instead
    a lattice of positions, which each group shifts at random: the integrals are then unbiased.
    """
    size, count = nodes.shape[1] - 1, frame.shape[1]
    z, shifts, weights = np.empty((size, count)), np.empty((size, count)), np.empty(count)
    tops, sums = np.full(count + 1, -1e300), np.zeros(count)
    for i in range(size if len(state) else 0):
        for j in range(count):
            shifts[i, j] = uniform(state)
    for node in nodes:
        for j in range(count):
            weights[j] = 1.0
        for i in range(size):
            for j in range(count):
                z[i, j] = node[1 + i]
                if len(state):
                    z[i, j], slope = _stretch(max((node[1 + i] + shifts[i, j]) % 1.0, 1e-17))
                    weights[j] *= slope
        values = _evaluate(workspace, frame, z)
        for j in range(count):
            value = values[j] + node[0] if values[j] < np.inf else -np.inf
            smaller = vector_math.exp_moderate(max(-abs(value - tops[j]), -690.0))
            sums[j] = (
                sums[j] * smaller + weights[j]
                if value > tops[j]
                else sums[j] + weights[j] * smaller
            )
            tops[j] = max(tops[j], value)
        tops[count] = values[count]
    for j in range(count):
        tops[j] = (
            tops[j] + math.log(sums[j]) + frame[LOG_VOLUME, j] if tops[j] > -1e300 else -np.inf
        )
    return tops


@kernel
def values_at(workspace: Workspace, shared: Floats, frame: Floats, z: Floats) -> Floats:
    """Return each group's log density at standardised effects, then the shared terms."""
    _begin(workspace, shared)
    return _evaluate(workspace, frame, z).copy()


@inlined
def _total(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@kernel
def _refresh(
    workspace: Workspace, frame: Floats, effects: Floats, state: Array, sweeps: int
) -> float:
    """Propose new effects for every group, each accepted on its own. Returns if any was NaN."""
    size, count = len(effects) - VALUES, frame.shape[1]
    z, sparsity, uniforms = np.empty((size, count)), np.ones(count), np.empty(count)
    for i in range(size + 1):
        for j in range(count):
            uniforms[j] = uniform(state)
        for j in range(count if i < size else 0):
            z[i, j], slope = _stretch(uniforms[j])
            sparsity[j] *= slope
    values, invalid = _evaluate(workspace, frame, z), 0.0
    for j in range(count):
        odds = vector_math.exp_moderate(min(max(values[j] - frame[DENSITY, j], -690.0), 690.0))
        uniforms[j] = (uniforms[j] * effects[SPARSITY, j] < odds * sparsity[j]) & (
            abs(values[j]) < np.inf
        )
    for j in range(count):
        if uniforms[j]:
            frame[DENSITY, j], effects[SPARSITY, j], effects[REJECTIONS, j] = (
                values[j],
                sparsity[j],
                0,
            )
            for i in range(size):
                effects[VALUES + i, j] = z[i, j]
        else:
            effects[REJECTIONS, j] += 1
            invalid = max(invalid, not values[j] < np.inf)
            if effects[REJECTIONS, j] >= max(_SHORTEST_RUN, _RUN_SHARE * sweeps):
                effects[STUCK, j] = 1.0
    return invalid


@inlined
def _carried(values: Floats, new: Floats, old: Floats) -> float:
    """Return the groups' change in log density between two frames, with that move's Jacobian."""
    total = 0.0
    for j in range(new.shape[1]):
        total += values[j] - old[DENSITY, j] + (new[LOG_VOLUME, j] - old[LOG_VOLUME, j])
    return total


@kernel
def laplace(frame: Floats) -> float:
    """Return Laplace's log integral over all groups, but for a constant, from a new frame."""
    return _total(frame[DENSITY]) + _total(frame[LOG_VOLUME])


@inlined
def _log_weight(
    frame: Floats, top: float, shared: Floats, logq: float, calibration: Floats
) -> float:
    """Approximate the importance weight of shared parameters, to tell where a chain sticks."""
    total = laplace(frame) + top - logq + calibration[0]
    for i in range(len(shared)):
        total += calibration[1 + i] * shared[i]
    return total if total < np.inf else -np.inf


@kernel
def sweep(
    workspaces: tuple[Workspace, Workspace],
    settings: tuple[Floats, int, Floats, Floats],
    flat: Flat,
    columns: tuple[Ints, Ints],
    held: tuple[Floats, Floats, Floats, Floats],
    offers: tuple[Floats, Floats, Floats, Floats],
    position: int,
) -> tuple[Floats, Floats, Floats]:
    """Move the shared parameters with the standardised effects fixed, then refresh the effects.

    The moves are those of `local_moves.jump_and_step`. `held` is the state, changed in place: the
    shared parameters, the frame, the effects, and the `SCALARS`. Returns the points, a table of
    results, and the log weights, which are NaN for most sweeps.
    """
    (start, passes, lattice, calibration), (shared, kept, effects, scalars) = settings, held
    (current, spare), frame, other = workspaces, kept, np.empty(kept.shape)
    (size, count), (candidates, log_densities, uniforms, seeds) = columns[1].shape, offers
    points, results = (
        np.empty((len(seeds), len(shared) + size * count)),
        np.zeros((len(seeds), INVALID + 1)),
    )
    log_weights, state, proposed = (
        np.full(len(seeds), np.nan),
        np.empty(1, np.uint64),
        shared.copy(),
    )
    _begin(current, shared)
    for n in range(len(seeds)):
        state[0], result = np.uint64(seeds[n]), results[n]
        for attempt in range(1 + ATTEMPTS * (len(shared) > 0)):
            eagerness = eagerness_at(scalars[WEIGHT])
            if attempt == 0:
                _copy(candidates[n], proposed)
                logq, hastings, chance = (
                    log_densities[n],
                    scalars[LOGQ] - log_densities[n],
                    uniforms[n],
                )
            elif uniform(state) < eagerness:
                (logq, hastings), chance = propose(flat, shared, state, proposed), uniform(state)
            else:
                continue
            if len(shared):
                result[EVALUATIONS] += 1 + standardise(spare, proposed, start, other, passes)
            if attempt == 0 and (position + n) % (_SWEEPS_PER_NODE * len(lattice)) == 0:
                integrals = integrate(
                    spare if len(shared) else current,
                    other if len(shared) else frame,
                    lattice,
                    state,
                )
                log_weights[n] = _total(integrals) - logq if _total(integrals) < np.inf else -np.inf
                result[EVALUATIONS] += len(lattice)
            if not len(shared):
                result[ACCEPTED] = result[ACCEPTANCE] = 1.0
                continue
            values = _evaluate(spare, other, effects[VALUES:])
            weight = _log_weight(other, values[count], proposed, logq, calibration)
            ratio = values[count] - scalars[TOP] + _carried(values, other, frame)
            result[INVALID] += values[count] != -np.inf and not ratio < np.inf
            ratio += hastings + (math.log(eagerness_at(weight) / eagerness) if attempt else 0.0)
            probability = acceptance(ratio) if ratio < np.inf and abs(logq) < np.inf else 0.0
            if attempt == 0:
                result[ACCEPTANCE], result[ACCEPTED] = probability, chance < probability
            if chance < probability:
                _copy(values, other[DENSITY])
                _copy(proposed, shared)
                scalars[TOP], scalars[LOGQ], scalars[WEIGHT] = values[count], logq, weight
                current, spare, frame, other = spare, current, other, frame
        result[INVALID] += _refresh(current, frame, effects, state, position + n)
        result[EVALUATIONS], result[LOGP] = (
            result[EVALUATIONS] + 1,
            scalars[TOP] + _total(frame[DENSITY]),
        )
        write_point(shared, frame, effects[VALUES:], columns, points[n])
    _copy(frame, kept)
    return points, results, log_weights


@kernel
def write_point(
    shared: Floats, frame: Floats, z: Floats, columns: tuple[Ints, Ints], point: Floats
) -> None:
    """Fill in the whole model's flat point."""
    for i in range(len(shared)):
        point[columns[0][i]] = shared[i]
    size, count = z.shape
    for i in range(size):
        for j in range(count):
            effect = frame[CENTRES + i, j]
            for m in range(size):
                effect += frame[CENTRES + size + i * size + m, j] * z[m, j]
            point[columns[1][i, j]] = effect
