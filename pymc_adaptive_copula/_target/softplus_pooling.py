"""Takes the logarithm out of a sum of softplus terms.

softplus(x) is max(x, 0) + log(1 + exp(-|x|)), and a sum of logs is the log of a product. A
kernel that keeps the product pays for one logarithm per tile instead of one per row.
"""

import math
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .nodes import constant_value, is_scalar, producer


class Pooled(NamedTuple):
    """A term written as ``rest + weight * log1p(exp(-abs(argument)))``."""

    rest: TensorVariable
    weight: float
    argument: TensorVariable


def _scaling(term: TensorVariable) -> tuple[float, TensorVariable] | None:
    op, inputs = producer(term)
    if isinstance(op, ps.Neg):
        return -1.0, inputs[0]
    if isinstance(op, ps.Mul) and len(inputs) == 2 and (scale := constant_value(inputs[0])):
        return scale, inputs[1]
    return None


def pool_softplus(term: TensorVariable) -> Pooled | None:
    """Split `term`, if every row of it holds the same multiple of one softplus."""
    op, inputs = producer(term)
    if is_scalar(term):
        return None
    if isinstance(op, ps.Softplus):
        scaling = _scaling(inputs[0])
        argument = scaling[1] if scaling and scaling[0] == -1 else inputs[0]
        return Pooled(pt.switch(inputs[0] > 0, inputs[0], 0), 1.0, argument)
    if (scaling := _scaling(term)) and (part := pool_softplus(scaling[1])):
        return Pooled(scaling[0] * part.rest, scaling[0] * part.weight, part.argument)
    if isinstance(op, ps.Add | ps.Sub):
        for position, operand in enumerate(inputs):
            if part := pool_softplus(operand):
                rest = term.owner.op(*inputs[:position], part.rest, *inputs[position + 1 :])
                sign = -1 if isinstance(op, ps.Sub) and position else 1
                return Pooled(rest, sign * part.weight, part.argument)
    if isinstance(op, ps.Switch):
        first, second = map(pool_softplus, inputs[1:])
        if second and constant_value(inputs[1]) == -math.inf:
            first = second._replace(rest=inputs[1])
        if first and second and first.weight == second.weight and first.argument is second.argument:
            return first._replace(rest=pt.switch(inputs[0], first.rest, second.rest))
    return None
