"""Functions of a batch of rows, with their data attached. They can be sent to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats
from .loops import NumbaLoop, PythonLoop
from .row_kernel import compiled_kernel

# The most per-point intermediate values to hold at once, whatever the batch and the data.
_OPERANDS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class PlainEvaluator:
    """Evaluates a graph as PyTensor compiles it."""

    loop: NumbaLoop | PythonLoop
    data: Sequence[Any]

    @property
    def holds_gil(self) -> bool:
        """Whether evaluations run Python code, so that threads cannot share the work."""
        return isinstance(self.loop, PythonLoop)

    def __call__(self, rows: Floats) -> Floats:
        return self.loop(rows, self.data)


@dataclass(frozen=True, eq=False)
class FusedEvaluator:
    """Evaluates a log density as a remainder plus vectorised sums over rows.

    `front` gives the remainder in column 0, then the operands of each kernel, `width` in all.
    """

    front: PlainEvaluator
    width: int
    kernels: Sequence[tuple[str, tuple[Any, ...]]]
    holds_gil = False

    def __call__(self, rows: Floats) -> Floats:
        most = max(4, _OPERANDS_AT_ONCE // self.width)
        if len(rows) > most:
            return np.concatenate([self(rows[n : n + most]) for n in range(0, len(rows), most)])
        operands = self.front(rows)
        if operands.shape[1] != self.width:
            raise ValueError("A shape in the model changes with the values of its variables.")
        for source, arguments in self.kernels:
            compiled_kernel(source)(operands, *arguments)
        return operands[:, :1].copy()


Evaluator = PlainEvaluator | FusedEvaluator
