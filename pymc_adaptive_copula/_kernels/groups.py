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
from .player import LATE_INPUTS, Workspace, play_early, play_late
from .random_bits import uniform

# The rows of a frame: the log determinant, the log density, k centres, then the k by k matrix.
LOG_VOLUME, DENSITY, CENTRES = 0, 1, 2
# The rows of a chain's standardised effects: the proposal's 1 / density, the rejections in a row,
# whether they have ever been too many, then the k values of z.
SPARSITY, REJECTIONS, STUCK, VALUES = 0, 1, 2, 3
# The widths of a stencil, in SDs. The wide one has the nodes of three-point Gauss-Hermite
# quadrature, whose parabola fits the bulk and spans kinks. The narrow one gives derivatives.
WIDE, NARROW = math.sqrt(3.0), 0.01
# A frame has settled if its mean and its largest squared change are below these, in SDs.
_SETTLED_MEAN, _SETTLED_MOST = 0.4, 9.0
# A step that lost more log density than the width's square is taken back to this share of itself.
_RETREAT = 0.25
# A skewed group's scale can swing for ever. A swing back by this much in its log is halved.
_SWING = 0.3
# A scale below this share of its centre spans only a few hundred floats.
_RESOLUTION = 1e-13
# z = WIDTH s / (1 - s^2)^(1/4) for uniform s is nearly normal in its bulk, with the tails of a t4.
WIDTH = 1.25
# A run of rejections matters once it is this long, and this share of the sweeps so far.
_SHORTEST_RUN, _RUN_SHARE = 100, 0.03

# The frame that Newton's method starts from, its most passes, and its stencil's width.
Newton = tuple[Floats, int, float]


@kernel
def _evaluate(workspace: Workspace, frame: Floats, z: Floats) -> Floats:
    """Return the tape's outputs, in its own memory, at standardised effects."""
    (_, memory, ports), (size, count) = workspace, z.shape
    for i in range(size):
        effects = memory[ports[LATE_INPUTS] + i * count :][:count]
        for j in range(count):
            effects[j] = frame[CENTRES + i, j]
        for m in range(size):
            row, values = frame[CENTRES + size + i * size + m], z[m]
            for j in range(count):
                effects[j] += row[j] * values[j]
    return play_late(workspace)


@inlined
def copy_into(source: Floats, target: Floats) -> None:
    flat_source, flat_target = source.reshape(-1), target.reshape(-1)
    for n in range(len(flat_target)):
        flat_target[n] = flat_source[n]


@kernel
def _stencil(workspace: Workspace, frame: Floats, size: int, width: float) -> Floats:
    """Evaluate at the centre, a step either way along each axis, and a step along each pair."""
    z, values = (
        np.empty((size, frame.shape[1])),
        np.empty(((size + 1) * (size + 2) // 2, frame.shape[1])),
    )
    n = 0
    for first in range(-1, size):
        for second in range(-1 if first < 0 else -2, max(first, 0)):
            for i in range(size):
                step = width * ((i == first) * (-1.0 if second == -1 else 1.0) + (i == second))
                for j in range(z.shape[1]):
                    z[i, j] = step
            copy_into(_evaluate(workspace, frame, z), values[n])
            n += 1
    return values


@inlined
def _newton(values: Floats, j: int, width: float, root: Floats, step: Floats) -> bool:
    """Fit one group's parabola: its precision's Cholesky factor, and the step that this whitens."""
    middle, n, concave = values[0, j], 1, True
    for i in range(len(step)):
        ahead, behind = values[n, j] - middle, values[n + 1, j] - middle
        curvature, rate = -(ahead + behind) / width**2, (ahead - behind) / (2 * width)
        pivot, slope, other = curvature, rate, 1
        for m in range(i):
            cross = (ahead + values[other, j] - values[n + 2 + m, j]) / width**2
            for p in range(m):
                cross -= root[i, p] * root[m, p]
            root[i, m], other = cross / root[m, m], other + 2 + m
            pivot, slope = pivot - root[i, m] ** 2, slope - root[i, m] * step[m]
        if not 1e-12 < pivot < 1e300:
            # Beside a wall the stencil shrinks, and on a straight slope it moves uphill and grows.
            # Anywhere else this axis goes by its own curvature.
            concave, pivot, slope = False, abs(curvature), rate
            if not pivot < 1e300:
                pivot, slope = 1 / _RETREAT**2, 0.0
            elif pivot < _RETREAT:
                pivot, slope = _RETREAT, np.sign(rate)
            for m in range(i):
                root[i, m] = 0.0
        root[i, i] = math.sqrt(pivot)
        step[i], n = slope / root[i, i], n + 2 + i
    return concave


@inlined
def unless_lost(scale: float, centre: float) -> float:
    """Return 0, or -inf if an effect would round to its centre and so seem to have endless mass."""
    return -np.inf if scale < _RESOLUTION * abs(centre) else 0.0


@inlined
def _log_determinant(root: Floats) -> float:
    product = 1.0
    for i in range(len(root)):
        product *= root[i, i]
    return math.log(product)


@inlined
def _halve(root: Floats, step: Floats) -> None:
    for i in range(len(root)):
        step[i] /= 2
        for m in range(i + 1):
            root[i, m] = (root[i, m] + (i == m)) / 2


@kernel
def standardise(workspace: Workspace, newton: Newton, shared: Floats, frame: Floats) -> int:
    """Fill `frame` by Newton's method, and return the evaluations that took.

    The result is a fixed function of `shared`. That is all that exactness needs of it. Its
    densities are those of each parabola's top.
    """
    start, passes, width = newton
    count, size = frame.shape[1], int(math.sqrt(len(frame) - CENTRES))
    root, step, last = np.empty((size, size)), np.empty(size), np.empty((CENTRES + size, count))
    play_early(workspace, shared)
    copy_into(start, frame)
    for done in range(passes):
        values, total, most = _stencil(workspace, frame, size, width), 0.0, 0.0
        for j in range(count):
            if (
                done
                and not values[0, j] > last[DENSITY, j] - width**2
                and last[DENSITY, j] > -np.inf
            ):
                for i in range(CENTRES, CENTRES + size):
                    frame[i, j] = last[i, j] + _RETREAT * (frame[i, j] - last[i, j])
                most = np.inf
                continue
            concave, rise, change = _newton(values, j, width, root, step), 0.0, 0.0
            shrinkage = _log_determinant(root)
            if done and shrinkage * last[LOG_VOLUME, j] < -(_SWING**2):
                _halve(root, step)
                shrinkage, most = _log_determinant(root), np.inf
            last[DENSITY, j], last[LOG_VOLUME, j] = values[0, j], shrinkage
            for i in range(size):
                first, last[CENTRES + i, j] = CENTRES + size + i * size, frame[CENTRES + i, j]
                for m in range(size):
                    entry = frame[first + m, j]
                    for p in range(m):
                        entry -= frame[first + p, j] * root[m, p]
                    frame[first + m, j] = entry = entry / root[m, m]
                    frame[CENTRES + i, j] += entry * step[m]
                rise += step[i] ** 2
                change += step[i] ** 2 + (root[i, i] - 1 / root[i, i]) ** 2
            frame[LOG_VOLUME, j] -= shrinkage
            frame[DENSITY, j] = values[0, j] + (rise / 2 if concave else 0.0)
            total, most = total + change, max(most, change if concave else _SETTLED_MOST)
        if total < _SETTLED_MEAN * count and most < _SETTLED_MOST:
            passes = done + 1
            break
    for i in range(size):
        centres, scales = frame[CENTRES + i], frame[CENTRES + size + i * (size + 1)]
        for j in range(count):
            frame[LOG_VOLUME, j] += unless_lost(scales[j], centres[j])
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
    play_early(workspace, shared)
    return _evaluate(workspace, frame, z).copy()


@inlined
def added(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@kernel
def refresh(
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
    return added(frame[DENSITY]) + added(frame[LOG_VOLUME])


@kernel
def carry(
    workspace: Workspace,
    newton: Newton,
    shared: Floats,
    held: tuple[Floats, Floats],
    other: Floats,
) -> tuple[float, float, float, int]:
    """Take a `held` frame and effects to new shared parameters, whose frame goes into `other`.

    Returns the groups' change in log density with the Jacobian, the shared terms, `laplace` of the
    new frame, and the evaluations.
    """
    made = 1 + standardise(workspace, newton, shared, other)
    values, height = _evaluate(workspace, other, held[1][VALUES:]), laplace(other)
    change = _carried(values, other, held[0])
    copy_into(values, other[DENSITY])
    return change, values[-1], height, made


@kernel
def standard_values(frame: Floats, effects: Floats) -> Floats:
    """Return the z of effects, both as (member, group). A frame's matrices are upper triangular."""
    (size, count), z = effects.shape, np.empty(effects.shape)
    for i in range(size - 1, -1, -1):
        row = CENTRES + size + i * size
        for j in range(count):
            offset = effects[i, j] - frame[CENTRES + i, j]
            for m in range(i + 1, size):
                offset -= frame[row + m, j] * z[m, j]
            z[i, j] = offset / frame[row + i, j]
    return z


@kernel
def sparsity(z: Floats) -> Floats:
    """Return 1 / the density with which each group proposes z, which is (member, group)."""
    found = np.ones(z.shape[1])
    for i in range(len(z)):
        for j in range(len(found)):
            square = z[i, j] ** 2
            s2 = 2 * square / (square + math.sqrt(square**2 + 4 * WIDTH**4))
            room = 1 - s2 if s2 < 0.5 else (WIDTH**2 * s2 / square) ** 2
            found[j] *= (2 - s2) * WIDTH / (room * math.sqrt(math.sqrt(room)))
    return found


@kernel
def adopt(
    workspace: Workspace,
    newton: Newton,
    shared: Floats,
    values: Floats,
    held: tuple[Floats, Floats],
) -> tuple[float, float, int]:
    """Make a `held` frame and effects stand for these `values` of the effects.

    Returns the shared terms, `laplace` of the frame, and the evaluations.
    """
    frame, effects = held
    made = 1 + standardise(workspace, newton, shared, frame)
    z, height = standard_values(frame, values), laplace(frame)
    copy_into(z, effects[VALUES:])
    copy_into(sparsity(z), effects[SPARSITY])
    densities = _evaluate(workspace, frame, z)
    copy_into(densities, frame[DENSITY])
    return densities[-1], height, made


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
