"""Translates the elementwise part of a sum over rows into statements on `Lanes`."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.type import DenseTensorType

from .nodes import constant_value, extend_dependents, is_scalar, producer
from .softplus_pooling import pool_softplus

# Every value in a kernel is in floats; truth is 1.0 or 0.0.
_FORMULAS = {
    "Sub": "{0} - {1}",
    "TrueDiv": "{0} / {1}",
    "Neg": "negative({0})",
    "Abs": "fabs({0})",
    "Sqr": "{0} * {0}",
    "Sqrt": "sqrt({0})",
    "Reciprocal": "1.0 / {0}",
    "Identity": "{0}",
    "Second": "{1}",
    "Floor": "floor({0})",
    "Ceil": "ceil({0})",
    "Sign": "select({0} > 0.0, 1.0, select({0} < 0.0, -1.0, {0}))",
    "Switch": "select({0} != 0.0, {1}, {2})",
    "Maximum": "select(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "Minimum": "select(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "Clip": "select({0} < {1}, {1}, select({0} > {2}, {2}, {0}))",
    "IsNan": "select({0} != {0}, 1.0, 0.0)",
    "IsInf": "select(fabs({0}) == np.inf, 1.0, 0.0)",
    # These stay scalar library calls, but keep the rest of their expression in the kernel.
    "GammaLn": "gammaln(spread({0}))",
    "Sin": "sin({0})",
    "Cos": "cos({0})",
    "Pow": "power({0}, {1})",
    **{
        name: f"select({{0}} {symbol} {{1}}, 1.0, 0.0)"
        for name, symbol in {
            "LT": "<",
            "LE": "<=",
            "GT": ">",
            "GE": ">=",
            "EQ": "==",
            "NEQ": "!=",
        }.items()
    },
    **{
        name: f"{name.lower()}({{0}})"
        for name in (
            "Exp",
            "Expm1",
            "Log",
            "Log1p",
            "Softplus",
            "Sigmoid",
            "Log1mexp",
            "Tanh",
            "Erf",
            "Erfc",
            "Erfcx",
        )
    },
}
_LOGIC = {"OR": "select({0} != 0.0, 1.0, {1})", "Invert": "1.0 - {0}"}


class RowExpression:
    """One sum over rows, as statements that compute a row's term from their operands.

    Attributes
    ----------
    statements : list of str
    value : str
        The name of the row's term.
    pooled : tuple or None
        The weight and the name of the argument of a further term; see `pool_softplus`.
    checks : list of str
        Names that must be true in every row, or the sum is -inf.
    scalars, vectors : list
        Parameter-dependent operands. The first scalar multiplies the sum.
    columns : list
        Operands that depend on data alone.
    products, gathers : list of pairs
        A data matrix or index, with the parameter vector that it multiplies or indexes.
    template : TensorVariable or None
        A data operand that has the shape of the rows. Without one there is no kernel.
    """

    def __init__(
        self,
        term: TensorVariable,
        checks: list[TensorVariable],
        factor: Any,
        varying: set[TensorVariable],
    ) -> None:
        self.statements: list[str] = []
        self.scalars = [pt.as_tensor(factor)]
        self.vectors: list[TensorVariable] = []
        self.columns: list[TensorVariable] = []
        self.products: list[tuple[TensorVariable, TensorVariable]] = []
        self.gathers: list[tuple[TensorVariable, TensorVariable]] = []
        self._names: dict[TensorVariable, str] = {}
        self._ndim = term.ndim
        pooled = pool_softplus(term)
        term = pooled.rest if pooled else term
        self._varying = extend_dependents(varying, term)
        self.value = self._name(term)
        self.pooled = (pooled.weight, self._name(pooled.argument)) if pooled else None
        shaped = [c for c in self.columns if c.ndim == term.ndim and not any(c.broadcastable)]
        shaped += [matrix[:, 0] for matrix, _ in self.products] + [i for i, _ in self.gathers]
        self.template = shaped[0] if shaped else None
        self.checks = [self._name(check) for check in checks]

    def _name(self, variable: TensorVariable) -> str:
        if variable not in self._names:
            formula = self._formula(variable)
            self._names[variable] = f"v{len(self.statements)}"
            self.statements.append(f"{self._names[variable]} = {formula}")
        return self._names[variable]

    def _formula(self, variable: TensorVariable) -> str:
        constant = constant_value(variable)
        if constant is not None:
            return repr(constant).replace("inf", "np.inf").replace("nan", "np.nan")
        if is_scalar(variable):
            return self._operand(self.scalars, variable, "scalar{}")
        if variable not in self._varying:
            return self._operand(self.columns, variable, "load(columns, {} * padded + first + row)")
        if self._ndim == variable.ndim == 1:
            if (pair := self._as_product(variable)) is not None:
                return self._operand(self.products, pair, "load(product{}, place)")
            if (pair := self._as_gather(variable)) is not None:
                return self._operand(self.gathers, pair, "load(gather{}, row)")
        return self._elementwise(variable) or self._operand(
            self.vectors, variable, "load(vector{}, row)"
        )

    @staticmethod
    def _operand(operands: list[Any], operand: Any, pattern: str) -> str:
        operands.append(operand)
        return pattern.format(len(operands) - 1)

    def _elementwise(self, variable: TensorVariable) -> str | None:
        op, inputs = producer(variable)
        if isinstance(op, Alloc | SpecifyShape):
            return self._name(inputs[0])
        if isinstance(op, DimShuffle) and variable.ndim == 1:
            inner_op, inner = producer(inputs[0])
            if isinstance(inner_op, DimShuffle) and inner[0].ndim == 1:
                return self._name(inner[0])
        if not isinstance(op, ps.ScalarOp) or not type(op).__module__.startswith("pytensor."):
            return None
        kind = type(op).__name__.removeprefix("Scalar")
        if kind == "Cast":
            widens = variable.dtype.startswith("float") or inputs[0].dtype == "bool"
            return self._name(inputs[0]) if widens else None
        formula = self._shortcut(kind, inputs)
        if kind in ("Mul", "AND") and all(operand.dtype == "bool" for operand in inputs):
            # LLVM folds this into masks, which it cannot do with a product of floats.
            both = " & ".join(f"({self._name(operand)} != 0.0)" for operand in inputs)
            return f"select({both}, 1.0, 0.0)"
        if formula is None and kind in ("Add", "Mul"):
            return (" + " if kind == "Add" else " * ").join(map(self._name, inputs))
        if formula is None and (kind in _FORMULAS or (kind in _LOGIC and variable.dtype == "bool")):
            formula = (_FORMULAS | _LOGIC)[kind].format(*map(self._name, inputs))
        return formula

    def _shortcut(self, kind: str, inputs: list[TensorVariable]) -> str | None:
        """Apply identities that spare a call to `pow`, or a sigmoid that only a check needs."""
        if kind == "Pow":
            exponent, base = constant_value(inputs[1]), self._name(inputs[0])
            if exponent == 0.5:
                return f"sqrt({base})"
            if exponent in (-4, -3, -2, -1, 1, 2, 3, 4):
                power = " * ".join([base] * int(abs(exponent)))
                return power if exponent > 0 else f"1.0 / ({power})"
            op, operands = producer(inputs[1])
            if isinstance(op, ps.Sign):
                sign = self._name(operands[0])
                otherwise = f"select({sign} < 0.0, 1.0 / {base}, 1.0 + {sign})"
                return f"select({sign} > 0.0, {base}, {otherwise})"
        if kind in ("LE", "GE") and constant_value(inputs[1]) == (kind == "LE"):
            op, operands = producer(inputs[0])
            if isinstance(op, ps.Sigmoid):
                return "select({0} == {0}, 1.0, 0.0)".format(self._name(operands[0]))
        return None

    def _as_product(self, variable: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
        """Recognise a data matrix times a parameter vector, in its several spellings."""
        op, inputs = producer(variable)
        while isinstance(op, DimShuffle):
            op, inputs = producer(inputs[0])
        if isinstance(op, Sum) and inputs[0].ndim == 2 and op.axis == (1,):
            op, inputs = producer(inputs[0])
            if not (isinstance(op, ps.Mul) and len(inputs) == 2):
                return None
            matrix, vector = sorted(inputs, key=self._varying.__contains__)
            if vector.broadcastable != (True, matrix.broadcastable[1]):
                return None
        elif isinstance(op, Dot):
            left, right = inputs
            matrix, vector = (right.T, left.T) if left in self._varying else (left, right)
            if {left, right} <= self._varying or not all(vector.broadcastable[1:]):
                return None
        else:
            return None
        usable = matrix not in self._varying and matrix.ndim == 2 and not matrix.broadcastable[0]
        return (matrix, vector) if usable and isinstance(matrix.type, DenseTensorType) else None

    def _as_gather(self, variable: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
        """Recognise a parameter vector indexed by a data vector, as in a multilevel model."""
        op, inputs = producer(variable)
        if type(op).__name__ not in ("AdvancedSubtensor1", "AdvancedSubtensor") or len(inputs) != 2:
            return None
        source, index = inputs
        usable = source.ndim == index.ndim == 1 and np.dtype(index.dtype).kind in "iu"
        return (index, source) if usable and index not in self._varying else None
