"""A matrix product for design matrices, whose result for a point ignores the rest of its batch.

BLAS picks its summation order from the shapes, so a log density built on it would change in
the last bits with the batch size, and the draws with the number of workers.
"""

import numpy as np
from numba.core.codegen import get_host_cpu_features

from .._arrays import Array, Floats
from .intrinsics import fma
from .jit import inlined
from .lanes import WIDTH, load, spread, store

# Four points' sums are enough to hide the latency of a multiply-add, and stay in registers.
POINT_GROUP = 4
_CACHE_LINE = 64
# Two panels at once halve the loads, but their eight sums would not fit in AVX2's registers.
_HAS_WIDE_REGISTERS = "+avx512f" in get_host_cpu_features()


def pad_rows(values: Array) -> Array:
    """Repeat the last row until the rows fill whole lanes."""
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % WIDTH, axis=0)])


def pack_panels(matrix: Floats) -> Floats:
    """Lay a matrix out as (panel of rows, column, row in panel)."""
    panels = pad_rows(matrix).reshape(-1, WIDTH, matrix.shape[1])
    # A load that straddles two cache lines costs double.
    storage = np.empty(panels.size + WIDTH)
    start = -storage.ctypes.data % _CACHE_LINE // storage.itemsize
    packed = storage[start : start + panels.size].reshape(len(panels), -1, WIDTH)
    packed[:] = panels.transpose(0, 2, 1)
    return packed


@inlined
def multiply_tile(
    panels: Floats,
    first_row: int,
    rows: int,
    operands: Floats,
    point: int,
    points: int,
    offset: int,
    out: Floats,
) -> None:
    """Fill ``out[:points, :rows]`` with a tile of the packed matrix times each point's vector.

    A point's vector is its row of `operands` from `offset` on. `points` is `POINT_GROUP` or 1,
    and `first_row` a multiple of `WIDTH`.
    """
    columns = panels.shape[1]
    vector = operands[point, offset:]
    if points == 1:
        for row in range(0, rows, WIDTH):
            total = spread(0.0)
            for k in range(columns):
                total = fma(load(panels, (first_row + row) * columns + k * WIDTH), vector[k], total)
            store(out, row, total)
        return
    others = operands[point + 1 :, offset:]
    paired = rows // (2 * WIDTH) * (2 * WIDTH) if _HAS_WIDE_REGISTERS else 0
    for row in range(0, paired, 2 * WIDTH):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
        for k in range(columns):
            place = (first_row + row) * columns + k * WIDTH
            upper, lower = load(panels, place), load(panels, place + columns * WIDTH)
            a0, b0 = fma(upper, vector[k], a0), fma(lower, vector[k], b0)
            a1, b1 = fma(upper, others[0, k], a1), fma(lower, others[0, k], b1)
            a2, b2 = fma(upper, others[1, k], a2), fma(lower, others[1, k], b2)
            a3, b3 = fma(upper, others[2, k], a3), fma(lower, others[2, k], b3)
        _store_group(out, row, a0, a1, a2, a3)
        _store_group(out, row + WIDTH, b0, b1, b2, b3)
    for row in range(paired, rows, WIDTH):
        total = second = third = fourth = spread(0.0)
        for k in range(columns):
            entries = load(panels, (first_row + row) * columns + k * WIDTH)
            total = fma(entries, vector[k], total)
            second = fma(entries, others[0, k], second)
            third = fma(entries, others[1, k], third)
            fourth = fma(entries, others[2, k], fourth)
        _store_group(out, row, total, second, third, fourth)


@inlined
def _store_group(out: Floats, row: int, a: float, b: float, c: float, d: float) -> None:
    stride = out.shape[1]
    store(out, row, a)
    store(out, row + stride, b)
    store(out, row + 2 * stride, c)
    store(out, row + 3 * stride, d)
