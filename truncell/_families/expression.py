"""Formulas in ``t``, read from a whitelist and never passed to eval.

Values are carried as a sign and a log-magnitude, so ``exp(-t)`` does not underflow.
"""

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from truncell._types import Array

Signed = tuple[Any, Any]
_LONGEST = 1000


def _signed(value: Any) -> Signed:
    return np.sign(value), np.log(np.abs(value))


def _plain(x: Signed) -> Any:
    return x[0] * np.exp(x[1])


def _log(x: Signed) -> Any:
    return np.where(x[0] < 0, np.nan, x[1])


def _add(a: Signed, b: Signed) -> Signed:
    larger = np.maximum(a[1], b[1])
    ratio = np.where(np.isinf(larger), 0.0, np.exp(-np.abs(a[1] - b[1])))
    return np.where(a[1] >= b[1], a[0], b[0]), larger + np.log1p(a[0] * b[0] * ratio)


def _power(base: Signed, exponent: Signed) -> Signed:
    power = _plain(exponent)
    whole = np.round(power)  # exp(log(3)) is not quite 3, and a negative base would notice.
    power = np.where(np.abs(power - whole) < 1e-14 * np.abs(whole), whole, power)
    return np.where(base[0] < 0, (-1.0) ** power, 1.0), np.where(power == 0, 0.0, power * base[1])


_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATIONS: dict[Any, Callable[..., Signed]] = {
    ast.Add: _add,
    ast.Sub: lambda a, b: _add(a, (-b[0], b[1])),
    ast.Mult: lambda a, b: (a[0] * b[0], a[1] + b[1]),
    ast.Div: lambda a, b: (a[0] * b[0], a[1] - b[1]),
    ast.Pow: _power,
    ast.USub: lambda x: (-x[0], x[1]),
    ast.UAdd: lambda x: x,
    "exp": lambda x: (1.0, _plain(x)),
    "log": lambda x: _signed(_log(x)),
    "log1p": lambda x: _signed(_log(_add((1.0, 0.0), x))),
    "sqrt": lambda x: (1.0, _log(x) / 2),
    "abs": lambda x: (np.abs(x[0]), x[1]),
}


def _evaluate(node: ast.expr, t: Array) -> Signed:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _signed(float(value))
        case ast.Name("t"):
            return _signed(t)
        case ast.Name(name) if name in _CONSTANTS:
            return _signed(_CONSTANTS[name])
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATIONS:
            return _OPERATIONS[type(operator)](_evaluate(left, t), _evaluate(right, t))
        case ast.UnaryOp(unary, operand) if type(unary) in _OPERATIONS:
            return _OPERATIONS[type(unary)](_evaluate(operand, t))
        case ast.Call(ast.Name(name), [argument], []) if name in _OPERATIONS:
            return _OPERATIONS[name](_evaluate(argument, t))
    functions = ", ".join(name for name in _OPERATIONS if isinstance(name, str))
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed in an expression. Use t, numbers, pi, e, "
        f"+ - * / ^, and the functions {functions}."
    )


def evaluate(expression: str, t: Array, *, log: bool) -> Array:
    """The expression at ``t``, or its logarithm."""
    if len(expression) > _LONGEST:
        raise ValueError(f"The expression is longer than {_LONGEST} characters.")
    try:
        tree = ast.parse(expression.strip().replace("^", "**"), mode="eval")
        with np.errstate(all="ignore"):
            value = _evaluate(tree.body, t)
            return np.broadcast_to(_log(value) if log else _plain(value), t.shape)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"The expression {expression!r} is not a formula in t.") from None
