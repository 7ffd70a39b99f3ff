"""Finds the sums over data rows in a log density, which is where its time goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum

from .graph import Graph
from .nodes import extend_dependents, is_scalar, producer
from .row_expression import RowExpression

# Shorter sums gain nothing from a kernel of their own.
_FEWEST_ROWS = 32


def split_row_sums(
    graph: Graph, size_of: Callable[[TensorVariable], int]
) -> tuple[TensorVariable, list[RowExpression]]:
    """Write the total of the graph's outputs as a remainder plus sums over rows.

    `size_of` gives the number of elements in a variable that depends on data alone.
    """
    varying = set(graph.parameters)

    def split(term: TensorVariable, factor: Any) -> tuple[list[Any], list[RowExpression]]:
        remainder, sums = [], []
        if term in extend_dependents(varying, term):
            for part, multiplier in _linear_parts(term):
                part_remainder, part_sums = split(part, factor * multiplier)
                remainder += part_remainder
                sums += part_sums
            if not sums and not is_scalar(term):
                expression = RowExpression(*_without_checks(term), factor, varying)
                if expression.template is not None and size_of(expression.template) >= _FEWEST_ROWS:
                    return [], [expression]
        return (remainder, sums) if sums else ([factor * term.sum()], [])

    parts = [split(term, np.float64(1)) for term in graph.outputs]
    remainder = pt.add(np.float64(0), np.float64(0), *(t for terms, _ in parts for t in terms))
    return remainder, [expression for _, sums in parts for expression in sums]


def _linear_parts(term: TensorVariable) -> list[tuple[TensorVariable, Any]]:
    """List the (part, multiplier) pairs whose totals add up to the total of `term`."""
    op, inputs = producer(term)
    if isinstance(op, Sum | DimShuffle):
        return [(inputs[0], 1)]
    if not is_scalar(term):
        return []
    if isinstance(op, Dot):
        left, right = inputs
        return [(left.squeeze() * right.squeeze(), 1)]
    if isinstance(op, ps.Add):
        return [(part, 1) for part in inputs]
    if isinstance(op, ps.Sub | ps.Neg):
        return list(zip(inputs[::-1], (-1, 1)))
    if isinstance(op, ps.TrueDiv):
        return [(inputs[0], 1 / inputs[1].sum())]
    if isinstance(op, ps.Mul):
        summed = [v for v in inputs if isinstance(producer(v)[0], Sum)]
        if len(summed) == 1 and inputs.count(summed[0]) == 1:
            return [(summed[0], pt.prod([v.sum() for v in inputs if v is not summed[0]]))]
    return []


def _without_checks(term: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
    """Peel off PyMC's parameter checks: conditions that must all hold, or the term is -inf."""
    checks: list[TensorVariable] = []
    while True:
        op, inputs = producer(term)
        if not (
            isinstance(op, ps.Switch)
            and is_scalar(inputs[0])
            and isinstance(inputs[2], Constant)
            and np.all(inputs[2].data == -np.inf)
            and inputs[1].type.broadcastable == term.type.broadcastable
        ):
            break
        checks += _conjuncts(inputs[0])
        term = inputs[1]
    # A check on the term's own rows joins its loop. Any other is reduced beforehand.
    rows = _elementwise_sources(term)
    return term, [c if rows & _elementwise_sources(c) else c.all() for c in checks]


def _conjuncts(condition: TensorVariable) -> list[TensorVariable]:
    op, inputs = producer(condition)
    if isinstance(op, Alloc):
        return _conjuncts(inputs[0])
    if isinstance(op, DimShuffle | All | MakeVector | ps.AND) and condition.dtype == "bool":
        return [part for operand in inputs for part in _conjuncts(operand)]
    return [condition]


def _elementwise_sources(variable: TensorVariable) -> set[TensorVariable]:
    """Return the arrays that `variable` is computed from element by element, itself included."""
    others = [
        v for v in ancestors([variable]) if not (v.owner and isinstance(v.owner.op, Elemwise))
    ]
    return {v for v in ancestors([variable], blockers=others) if not is_scalar(v)}
