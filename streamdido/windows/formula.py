"""Arithmetic on signals, as pipeline files declare it. The text is parsed, never run."""

import ast
from collections.abc import Mapping
from functools import reduce

import numpy as np

from streamdido.errors import InputError
from streamdido.wasserstein.distributions import Array

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}
_FUNCTIONS: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum}
_LONGEST = 200


class Formula:
    """Signal names and numbers joined by + − × ÷, brackets, `min` and `max`."""

    def __init__(self, text: str) -> None:
        self.text = text
        if len(text) > _LONGEST:
            raise InputError(f"a formula may have at most {_LONGEST} characters")
        try:
            self._tree = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, ValueError):
            raise InputError(f"{text!r} is not a formula") from None
        self.operands = tuple(dict.fromkeys(self._names(self._tree)))
        if not self.operands:
            raise InputError(f"{text!r} uses no signal")

    def __call__(self, values: Mapping[str, Array]) -> Array:
        with np.errstate(all="ignore"):
            return self._value(self._tree, values)

    def _names(self, node: ast.expr) -> list[str]:
        match node:
            case ast.Name(name):
                return [name]
            case ast.Constant(number) if type(number) in (int, float):
                return []
            case ast.UnaryOp(ast.USub(), operand):
                return self._names(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._names(left) + self._names(right)
            case ast.Call(ast.Name(function), [_, _, *_] as values, []) if function in _FUNCTIONS:
                return [name for value in values for name in self._names(value)]
        raise InputError(
            f"{ast.unparse(node)!r} is not allowed in a formula; "
            "use signal names, numbers, + - * /, brackets, min(a, b) and max(a, b)"
        )

    def _value(self, node: ast.expr, values: Mapping[str, Array]) -> Array:
        match node:
            case ast.Name(name):
                return values[name]
            case ast.UnaryOp(_, operand):
                return -self._value(operand, values)
            case ast.BinOp(left, operator, right):
                combine = _OPERATORS[type(operator)]
                return np.asarray(combine(self._value(left, values), self._value(right, values)))
            case ast.Call(ast.Name(function), arguments):
                return reduce(_FUNCTIONS[function], (self._value(a, values) for a in arguments))
        return np.asarray(ast.literal_eval(node), dtype=float)
