"""Turns a model's graphs into pure functions of one flat vector and the model's data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from .layout import Layout


@dataclass(frozen=True, eq=False)
class Graph:
    """Outputs, and the inputs they are a function of.

    Attributes
    ----------
    parameters : list
        The inputs that the flat vector holds, in the order of `layout`.
    data : list
        Stand-ins for the shared variables, so that the graph can travel without its model.
    """

    layout: Layout
    parameters: list[TensorVariable]
    data: list[TensorVariable]
    outputs: list[TensorVariable]

    def with_outputs(self, outputs: Sequence[TensorVariable]) -> "Graph":
        """Return other outputs of the same inputs."""
        return Graph(self.layout, self.parameters, self.data, list(outputs))

    def flattened(self) -> tuple[list[TensorVariable], TensorVariable]:
        """Return the inputs (the flat vector, then the data), and all outputs in one vector."""
        flat = pt.tensor("flat", shape=(self.layout.size,), dtype="float64")
        parts = {}
        for variable, span, shape in zip(
            self.parameters, self.layout.slices.values(), self.layout.shapes
        ):
            part = (
                flat[span].reshape(shape) if len(shape) > 1 else flat[span if shape else span.start]
            )
            part = pt.specify_shape(part, shape) if shape else part
            parts[variable] = variable.type.filter_variable(part.astype(variable.dtype))
        vectors = [pt.cast(output, "float64").ravel() for output in self.outputs]
        return [flat, *self.data], clone_replace(pt.concatenate(vectors), parts)


def detach(
    outputs: Sequence[TensorVariable],
    parameters: Sequence[TensorVariable],
    layout: Layout,
    check_bounds: bool,
) -> tuple[Graph, list[SharedVariable]]:
    """Copy and stabilise `outputs`. Also return the shared variables behind the graph's data."""
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    if any(isinstance(variable.type, RandomType) for variable in shared):
        raise ValueError(
            "The model draws random numbers inside its log density or a Deterministic, as "
            "pm.Minibatch and pm.Simulator do. These samplers need a deterministic function."
        )
    data = [variable.type(variable.name) for variable in shared]
    inputs, replacements = [], dict(zip(shared, data))
    for variable in parameters:
        inputs.append(pt.tensor(variable.name, dtype=variable.dtype, shape=variable.type.shape))
        replacements[variable] = _like(variable, inputs[-1])
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    # The second pass simplifies what the parameter checks became in the first.
    outputs = clone_replace([getattr(output, "values", output) for output in outputs], replacements)
    outputs = rewrite_graph(outputs, include=("lower_xtensor", "canonicalize", checks))
    stages = ("ShapeOpt", "canonicalize", "stabilize", "specialize")
    outputs = rewrite_graph(outputs, include=stages, exclude=("cxx_only", "BlasOpt"))
    return Graph(layout, inputs, data, list(outputs)), shared


def _like(variable: Any, tensor: TensorVariable) -> Any:
    """Give `tensor` the named dimensions of `variable`, if that comes from `pymc.dims`."""
    if not hasattr(variable.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=variable.type.dims)


def operations(outputs: Sequence[TensorVariable]) -> Iterator[Any]:
    """Yield every Op behind `outputs`, with those wrapped in other Ops or in inner graphs."""
    for node in applys_between([], outputs):
        op = getattr(node.op, "core_op", None) or getattr(node.op, "scalar_op", node.op)
        yield op
        if hasattr(op, "inner_outputs"):
            yield from operations(op.inner_outputs)


def is_black_box(op: Any) -> bool:
    """Whether `op` runs a user's Python code, which may be costly and may raise."""
    from pytensor.link.numba.dispatch import numba_funcify

    has_kernel = numba_funcify.dispatch(type(op)) is not numba_funcify.dispatch(object)
    module = type(op).__module__
    built_in = module.startswith(("pytensor.", "pymc.")) and not module.startswith("pymc.ode")
    return type(op).__name__ == "FromFunctionOp" or not (has_kernel or built_in)
