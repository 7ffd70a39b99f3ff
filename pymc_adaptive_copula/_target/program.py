"""Chooses how a graph is evaluated, compiles it once, and attaches the current data."""

import logging
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode

from .._arrays import Floats
from .evaluators import Evaluator, FusedEvaluator, PlainEvaluator
from .graph import Graph, is_black_box, operations
from .loops import NumbaLoop, PythonLoop, python_function
from .row_kernel import RowKernel
from .row_sums import split_row_sums

_log = logging.getLogger("pymc_adaptive_copula")


class Program:
    """A graph that is ready to evaluate on whatever its shared variables hold.

    Parameters
    ----------
    graph, shared
        As `detach` returns them.
    options : dict
        Passed to `pytensor.function`.
    """

    def __init__(self, graph: Graph, shared: list[SharedVariable], options: dict[str, Any]) -> None:
        self.graph = graph
        self.shared = shared
        self._options = dict(options)
        self._evaluator: Evaluator | None = None
        self.data: list[Any] = []
        self.black_box = any(map(is_black_box, operations(graph.outputs)))
        if type(get_mode(options.get("mode") or "NUMBA").linker).__name__ == "NumbaLinker":
            self._options.pop("mode", None)
        self._use_numba = not self.black_box and "mode" not in self._options

    def evaluator(self) -> Evaluator:
        """Return a compiled evaluator: the same object as last time, unless the data changed."""
        data = [variable.get_value(borrow=True) for variable in self.shared]
        if self._evaluator is None or not all(map(_unchanged, data, self.data)):
            data = [np.array(v, order="C") if isinstance(v, np.ndarray) else v.copy() for v in data]
            self._evaluator, self.data = self._build(data), data
        return self._evaluator

    def shapes(self, row: Floats) -> tuple[tuple[int, ...], ...]:
        """Return the shape of each output at one point, for the data of the latest evaluator."""
        graph = self.graph
        shapes = [output.type.shape for output in graph.outputs]
        if any(None in shape for shape in shapes):
            parts = zip(graph.layout.split(row).values(), graph.parameters)
            function = python_function(graph.parameters + graph.data, graph.outputs)
            with np.errstate(all="ignore"):
                values = function(*(part.astype(v.dtype) for part, v in parts), *self.data)
            shapes = list(map(np.shape, values))
        return tuple(tuple(map(int, shape)) for shape in shapes)

    def _build(self, data: list[Any]) -> Evaluator:
        if self._use_numba:
            try:
                self._numba_loop(np.empty((0, self.graph.layout.size)), data)
                return PlainEvaluator(self._numba_loop, data)
            except Exception:
                _log.info("Numba cannot compile the model, so it runs in Python.", exc_info=True)
                self._use_numba = False
        return PlainEvaluator(self._python_loop, data)

    def _plain_graph(self) -> Graph:
        return self.graph

    @cached_property
    def _numba_loop(self) -> NumbaLoop:
        return NumbaLoop(self._plain_graph(), self._options)

    @cached_property
    def _python_loop(self) -> PythonLoop:
        return PythonLoop(self._plain_graph(), self._options)


class LogDensityProgram(Program):
    """A program for the total of the graph's outputs, with its sums over rows vectorised."""

    _plan: "_FusionPlan | None" = None

    def _plain_graph(self) -> Graph:
        totals = [pt.cast(term, "float64").sum() for term in self.graph.outputs]
        return self.graph.with_outputs([pt.add(np.float64(0), *totals)])

    def _build(self, data: list[Any]) -> Evaluator:
        if self._use_numba:
            try:
                self._plan = self._plan or _FusionPlan(self.graph, data, self._options)
                if self._plan.kernels:
                    fused = self._plan.bind(data)
                    self._check(fused, data)
                    return fused
            except Exception:
                # The plain loop is always right, and reports any fault in the model itself.
                _log.info("The vectorised log density is not usable here.", exc_info=True)
        return super()._build(data)

    def _check(self, fused: Evaluator, data: list[Any]) -> None:
        """Compare with the model's own graph, evaluated by NumPy."""
        rows = _probe_rows(self.graph)
        single = any(variable.dtype == "float32" for variable in self.graph.outputs)
        tolerance = 1e-4 if single else 1e-9
        np.testing.assert_allclose(fused(rows), self._python_loop(rows, data), tolerance, tolerance)

    def terms(self, row: Floats) -> Floats:
        """Return the total of each output at one point."""
        graph = self.graph.with_outputs([term.sum() for term in self.graph.outputs])
        return PythonLoop(graph)(row[None], self.data)[0]


class _FusionPlan:
    """The row kernels of a log density, and the graph that computes their operands."""

    def __init__(self, graph: Graph, data: list[Any], options: dict[str, Any]) -> None:
        def size_of(variable: Any) -> int:
            if None not in variable.type.shape:
                return int(np.prod(variable.type.shape))
            return python_function(graph.data, variable)(*data).size

        remainder, sums = split_row_sums(graph, size_of)
        self.kernels = [RowKernel(expression) for expression in sums]
        if not self.kernels:
            return
        operands = [operand for kernel in self.kernels for operand in kernel.operands]
        self._graph = graph
        self._front = NumbaLoop(graph.with_outputs([remainder, *operands]), options)
        self._sizes = PythonLoop(graph.with_outputs([operand.size for operand in operands]))

    def bind(self, data: list[Any]) -> FusedEvaluator:
        sizes = self._sizes(_probe_rows(self._graph)[:1], data)[0].astype(int).tolist()
        start, bound = 1, []
        for kernel in self.kernels:
            own, sizes = sizes[: len(kernel.operands)], sizes[len(kernel.operands) :]
            values = python_function(self._graph.data, kernel.data)(*data)
            bound.append((kernel.source, kernel.arguments(values, own, start)))
            start += sum(own)
        return FusedEvaluator(PlainEvaluator(self._front, data), start, bound)


def _probe_rows(graph: Graph) -> Floats:
    """Return fixed points at several scales, so that some fall where the density is finite."""
    layout = graph.layout
    pattern = np.sin(np.arange(1.0, 5 * layout.size + 1) ** 2).reshape(5, -1)
    rows = pattern * np.array([[1e-4], [1e-2], [0.3], [2.0], [0.1]])
    rows[-1] += 0.5
    for variable, span in zip(graph.parameters, layout.slices.values()):
        if not variable.dtype.startswith("float"):
            rows[:, span] = 0
    return rows


def _unchanged(new: Any, old: Any) -> bool:
    if isinstance(new, np.ndarray):
        return np.array_equal(new, old) or (
            new.shape == old.shape and new.tobytes() == old.tobytes()
        )
    return new.shape == old.shape and not (new != old).sum()
