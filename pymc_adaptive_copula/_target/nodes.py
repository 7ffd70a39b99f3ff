"""Small questions about variables in a PyTensor graph."""

from typing import Any

from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise


def producer(variable: TensorVariable) -> tuple[Any, list[TensorVariable]]:
    """Return the Op that makes `variable`, or its scalar or core Op, and that Op's inputs."""
    if variable.owner is None:
        return None, []
    op = variable.owner.op
    op = op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)
    return op, list(variable.owner.inputs)


def is_scalar(variable: TensorVariable) -> bool:
    """Whether `variable` is known to hold a single element."""
    return all(variable.type.broadcastable)


def constant_value(variable: TensorVariable) -> float | None:
    """Return the value of a scalar constant, and None for anything else."""
    while isinstance(producer(variable)[0], DimShuffle):
        variable = variable.owner.inputs[0]
    known = isinstance(variable, Constant) and is_scalar(variable)
    return float(variable.data.item()) if known else None


def extend_dependents(known: set[TensorVariable], output: TensorVariable) -> set[TensorVariable]:
    """Add to `known`, and return it, every variable up to `output` that depends on a member."""
    for node in toposort([output], blockers=known):
        if known.intersection(node.inputs):
            known.update(node.outputs)
    return known
