"""Two ways to apply a graph to each row of a batch: in numba, and from Python."""

import hashlib
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from .._arrays import Floats
from .graph import Graph

# Neither PyTensor's compiler nor the warning filters are thread-safe.
_COMPILING = threading.RLock()

_LOOP_SOURCE = """
def loop_over_rows(rows, {data}):
    out = np.empty((0, 0))
    for n in range(len(rows)):
        values = function(rows[n], {data})[0]
        if n == 0:
            out = np.empty((len(rows), len(values)))
        if len(values) != out.shape[1]:
            raise ValueError("A shape in the model changes with the values of its variables.")
        for column in range(len(values)):
            out[n, column] = values[column]
    return out
"""


def compile_source(source: str, name: str, scope: dict[str, Any], key: str | None) -> Any:
    """Compile generated code with numba. With a `key`, it joins PyTensor's disk cache."""
    from pytensor.link.numba.cache import compile_numba_function_src

    scope = scope | {"np": np, "__name__": __name__}
    function = compile_numba_function_src(source, name, scope, cache_key=key)
    cache = key is not None and pytensor.config.numba__cache
    return numba.njit(function, cache=cache, nogil=True, error_model="numpy")


@node_rewriter([pt.softplus])
def _softplus_by_ufuncs(fgraph: Any, node: Any) -> list[TensorVariable]:
    """Spell softplus in NumPy ufuncs: its own Python version is a loop over elements."""
    (x,) = node.inputs
    return [(pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))).astype(node.outputs[0].dtype)]


def python_function(inputs: Sequence[TensorVariable], outputs: Any, **options: Any) -> Any:
    """Link a graph without any compiler, unless `options` name a mode."""
    defaults = {"mode": Mode("py", "merge"), "on_unused_input": "ignore"}
    with _COMPILING:
        return pytensor.function(inputs, outputs, **(defaults | options))


class PythonLoop:
    """Calls a PyTensor function once per row. It is ready at once, and suits black boxes."""

    def __init__(self, graph: Graph, options: dict[str, Any] | None = None) -> None:
        self._layout = graph.layout
        self._options = options or {}
        self._inputs, self._output = graph.flattened()
        if "mode" not in self._options:
            rewriter = in2out(_softplus_by_ufuncs)
            self._output = rewrite_graph(self._output, include=(), custom_rewrite=rewriter)
        # A PyTensor function keeps its inputs in shared storage: one call at a time for each.
        self._idle: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    def __call__(self, rows: Floats, data: Sequence[Any]) -> Floats:
        try:
            function = self._idle.pop()
        except IndexError:
            options = self._options | {"trust_input": True}
            function = python_function(self._inputs, self._output, **options)
        results = []
        try:
            with np.errstate(all="ignore"):
                for row in rows:
                    # A black box may keep or change its argument.
                    results.append(np.array(function(row.copy(), *data)))
        except Exception as error:
            error.add_note(f"The model was being evaluated at {self._layout.describe(row)}")
            raise
        finally:
            self._idle.append(function)
        return np.array(results)


class NumbaLoop:
    """Runs PyTensor's numba function over the rows without returning to Python."""

    def __init__(self, graph: Graph, options: dict[str, Any] | None = None) -> None:
        self._graph = graph
        self._options = options or {}
        self._loop: Callable[..., Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loop": None}

    def __call__(self, rows: Floats, data: Sequence[Any]) -> Floats:
        if self._loop is None:
            with _COMPILING, warnings.catch_warnings():
                # Object mode and cache misses cost time, but the user can do nothing about them.
                warnings.filterwarnings("ignore", "Numba will use object mode")
                warnings.simplefilter("ignore", numba.NumbaWarning)
                # With fastmath, fresh code and code from the disk cache round differently, so a
                # seed would give other draws the first time.
                with pytensor.config.change_flags(numba__fastmath=False):
                    self._loop = self._loop or self._compile(data)
        return self._loop(rows, *data)

    def _compile(self, data: Sequence[Any]) -> Callable[..., Floats]:
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        inputs, output = self._graph.flattened()
        options = {"mode": "NUMBA"} | self._options
        function = python_function(inputs, pytensor.Out(output, borrow=True), **options).vm.jit_fn
        source = _LOOP_SOURCE.format(data=", ".join(f"data{i}" for i in range(len(data))))
        key = CACHED_SRC_FUNCTIONS.get(function.py_func)
        loop = compile_source(
            source, "loop_over_rows", {"function": function}, key and digest(key, source)
        )
        loop(np.empty((0, self._graph.layout.size)), *data)
        return loop


def digest(*texts: str) -> str:
    """Make a cache key."""
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()
