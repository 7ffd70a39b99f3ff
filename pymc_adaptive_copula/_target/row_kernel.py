"""Generates and runs the numba kernel of one sum over rows."""

import inspect
import itertools
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._arrays import Array, as_floats
from .._kernels import intrinsics, jit, lanes, matmul, vector_math
from .loops import compile_source, digest
from .row_expression import RowExpression

# A tile of the design matrix stays in cache while every point of the batch passes over it.
_TILE_ROWS = 512

# The kernel adds its sum to column 0 of each point's operands.
_SOURCE = """
def sum_over_rows(operands, offsets, rows, columns, indices, {panels}):
    count, padded = len(operands), columns.shape[1]
    totals, failures = np.zeros(count), np.zeros(count)
{buffers}
    for first in range(0, rows, {tile}):
        size = min({tile}, rows - first)
        start = 0
        while start < count:
            group = POINT_GROUP if start + POINT_GROUP <= count else 1
{per_group}
            for member in range(group):
                point = start + member
{per_point}
                total = failed = excess = spread(0.0)
                for row in range(0, size, WIDTH):
                    place = member * {tile} + row
{per_row}
                    if size - row < WIDTH:
                        real = lane_numbers() < size - row
                        term, small = select(real, term, 0.0), select(real, small, 0.0)
                    total, failed = total + term, failed + failure
                    # The product of all (1 + small), kept less 1 so that it stays accurate near 1.
                    excess = {excess}
                totals[point] += lane_sum({total})
                failures[point] += lane_sum(failed)
            start += group
    for point in range(count):
        result = -np.inf if failures[point] else totals[point]
        operands[point, 0] += operands[point, offsets[0]] * result
"""
_HELPERS = (jit, lanes, intrinsics, matmul, vector_math)


@cache
def compiled_kernel(source: str) -> Any:
    """Compile a kernel, or load it from disk if neither it nor its helpers have changed."""
    scope = {name: value for module in _HELPERS for name, value in vars(module).items()}
    key = digest(source, *map(inspect.getsource, _HELPERS))
    return compile_source(source, "sum_over_rows", scope, key)


def _write_source(expression: RowExpression) -> str:
    buffers, per_group, per_point = [], [], []
    offsets = map("offsets[{}]".format, itertools.count())

    def copy_to_buffer(name: str, position: str) -> None:
        buffers.append(f"{name} = np.zeros({_TILE_ROWS})")
        per_point.append("for row in range(size):")
        per_point.append(f"    {name}[row] = operands[point, {next(offsets)} + {position}]")

    for i in range(len(expression.scalars)):
        per_point.append(f"scalar{i} = operands[point, {next(offsets)}]")
    for i in range(len(expression.vectors)):
        copy_to_buffer(f"vector{i}", "first + row")
    for i in range(len(expression.products)):
        buffers.append(f"product{i} = np.empty((POINT_GROUP, {_TILE_ROWS}))")
        arguments = f"first, size, operands, start, group, {next(offsets)}, product{i}"
        per_group.append(f"multiply_tile(panels{i}, {arguments})")
    for i in range(len(expression.gathers)):
        copy_to_buffer(f"gather{i}", f"indices[{i}, first + row]")
    failed = " | ".join(f"({check} == 0.0)" for check in expression.checks) or "False"
    small, excess, total = "spread(0.0)", "excess", "total"
    if expression.pooled:
        weight, argument = expression.pooled
        small = f"exp_negative(negative(fabs({argument})))"
        excess, total = "fma(excess, small + 1.0, small)", f"total + {weight!r} * log1p(excess)"
    per_row = [
        *expression.statements,
        f"small = {small}",
        f"term, failure = spread({expression.value}), spread(select({failed}, 1.0, 0.0))",
    ]

    def block(lines: list[str], depth: int) -> str:
        return textwrap.indent("\n".join(lines), "    " * depth)

    return _SOURCE.format(
        panels=", ".join(f"panels{i}" for i in range(len(expression.products))),
        tile=_TILE_ROWS,
        excess=excess,
        total=total,
        buffers=block(buffers, 1),
        per_group=block(per_group, 3),
        per_point=block(per_point, 4),
        per_row=block(per_row, 5),
    )


class RowKernel:
    """The source of a kernel, and the graphs of what it must be given.

    Attributes
    ----------
    operands : list
        What each point contributes, in the order that the kernel reads it.
    data : list
        The template, the columns, the matrices and the indices.
    """

    def __init__(self, expression: RowExpression) -> None:
        assert expression.template is not None
        self.source = _write_source(expression)
        template = expression.template

        def as_rows(variable: TensorVariable) -> TensorVariable:
            return variable if template.ndim == 1 else pt.broadcast_to(variable, template.shape)

        pairs = expression.products + expression.gathers
        vectors = [*map(as_rows, expression.vectors)]
        self.operands = [*expression.scalars, *vectors, *(vector for _, vector in pairs)]
        self.data = [template, *map(as_rows, expression.columns), *(data for data, _ in pairs)]
        self._counts = len(vectors), len(expression.products), len(expression.gathers)

    def arguments(self, data: Sequence[Array], sizes: Sequence[int], start: int) -> tuple[Any, ...]:
        """Pack the values of `data`, for operands of these `sizes` from column `start` on.

        The kernel checks no bounds, so every shape is checked here.
        """
        vectors, products, gathers = self._counts
        first_pair = len(data) - products - gathers
        rows, columns = data[0].size, data[1:first_pair]
        matrices, indices = data[first_pair:][:products], data[first_pair:][products:]
        first_vector = len(sizes) - vectors - products - gathers
        lengths = sizes[first_vector + vectors :]
        if not (
            all(size == rows for size in sizes[first_vector:][:vectors])
            and all(column.size == rows for column in (*columns, *indices))
            and all(matrix.shape == (rows, n) for matrix, n in zip(matrices, lengths))
            and all(((-n <= i) & (i < n)).all() for i, n in zip(indices, lengths[products:]))
        ):
            raise ValueError("The shapes or indices in a sum over rows do not fit together.")
        wrapped = [index.astype(np.int64) % n for index, n in zip(indices, lengths[products:])]
        return (
            start + np.cumsum([0, *sizes], dtype=np.int64),
            rows,
            as_floats(matmul.pad_rows(np.reshape(columns, (len(columns), rows)).T).T),
            np.array(wrapped, np.int64).reshape(gathers, rows),
            *map(matmul.pack_panels, matrices),
        )
