"""Formulas in ``t``, read from a whitelist and never passed to eval.

Values are carried as a sign and a log-magnitude, so ``exp(-t)`` does not underflow.
"""

import ast
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from truncell._types import Array

_MAX_CHARACTERS = 1000  # A longer text could exhaust Python's parser.


class _SignedLog(NamedTuple):
    """The number ``sign * exp(log_abs)``, or an array of such numbers."""

    sign: Any
    log_abs: Any

    @property
    def value(self) -> Any:
        return self.sign * np.exp(self.log_abs)

    @property
    def log(self) -> Any:
        return np.where(self.sign < 0, np.nan, self.log_abs)


def _to_signed_log(value: Any) -> _SignedLog:
    """Return a number as its sign and the log of its size."""
    return _SignedLog(np.sign(value), np.log(np.abs(value)))


def _add(a: _SignedLog, b: _SignedLog) -> _SignedLog:
    """Return ``a + b`` without leaving the log scale."""
    larger = np.maximum(a.log_abs, b.log_abs)
    ratio = np.where(np.isinf(larger), 0.0, np.exp(-np.abs(a.log_abs - b.log_abs)))
    sign = np.where(a.log_abs >= b.log_abs, a.sign, b.sign)
    return _SignedLog(sign, larger + np.log1p(a.sign * b.sign * ratio))


def _power(base: _SignedLog, exponent: _SignedLog) -> _SignedLog:
    """Return ``base ** exponent``, where a negative base needs a whole exponent."""
    power = exponent.value
    whole = np.round(power)  # exp(log(3)) is not quite 3, and a negative base would notice.
    power = np.where(np.abs(power - whole) < 1e-14 * np.abs(whole), whole, power)
    sign = np.where(base.sign < 0, (-1.0) ** power, 1.0)
    return _SignedLog(sign, np.where(power == 0, 0.0, power * base.log_abs))


_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATIONS: dict[Any, Callable[..., _SignedLog]] = {
    ast.Add: _add,
    ast.Sub: lambda a, b: _add(a, _SignedLog(-b.sign, b.log_abs)),
    ast.Mult: lambda a, b: _SignedLog(a.sign * b.sign, a.log_abs + b.log_abs),
    ast.Div: lambda a, b: _SignedLog(a.sign * b.sign, a.log_abs - b.log_abs),
    ast.Pow: _power,
    ast.USub: lambda x: _SignedLog(-x.sign, x.log_abs),
    ast.UAdd: lambda x: x,
    "exp": lambda x: _SignedLog(1.0, x.value),
    "log": lambda x: _to_signed_log(x.log),
    "log1p": lambda x: _to_signed_log(_add(_SignedLog(1.0, 0.0), x).log),
    "sqrt": lambda x: _SignedLog(1.0, x.log / 2),
    "abs": lambda x: _SignedLog(np.abs(x.sign), x.log_abs),
}


def _evaluate(node: ast.expr, t: Array) -> _SignedLog:
    """Return the value of a syntax tree at ``t``, refusing any node outside the whitelist."""
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _to_signed_log(float(value))
        case ast.Name("t"):
            return _to_signed_log(t)
        case ast.Name(name) if name in _CONSTANTS:
            return _to_signed_log(_CONSTANTS[name])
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
    """Return the expression's value at ``t``, or its logarithm."""
    if len(expression) > _MAX_CHARACTERS:
        raise ValueError(f"The expression is longer than {_MAX_CHARACTERS} characters.")
    try:
        tree = ast.parse(expression.strip().replace("^", "**"), mode="eval")
        with np.errstate(all="ignore"):
            result = _evaluate(tree.body, t)
            return np.broadcast_to(result.log if log else result.value, t.shape)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"The expression {expression!r} is not a formula in t.") from None
