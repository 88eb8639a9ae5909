"""Refusing a trend that could run arbitrary code, or exhaust the machine."""

import ast
import re

from censspatial._model.trend import parsing

_MOST_COLUMNS = 500  # in one basis; detail finer than that is for the covariance to describe


def require_harmless(trend: str) -> None:
    """Refuse a trend that does more than arithmetic and the usual transforms on columns."""
    for tree, _ in parsing.syntax_trees(trend):
        if not _is_harmless(tree):
            raise ValueError(
                f"The term {ast.unparse(tree)!r} is not among those that a saved model or the "
                "command line may hold: columns, arithmetic, and "
                f"{', '.join(sorted(parsing.KNOWN_FUNCTIONS))}. Compute it as a column first."
            )


def _is_harmless(node: ast.AST) -> bool:
    """Return whether an expression has only columns, literals, operators and known functions."""
    match node:
        case ast.Name():
            return True
        case ast.Constant(str(text)):
            return not re.search(r"""["'`\\\n\r]""", text)  # formulaic splices these into code.
        case ast.Constant(value):
            return isinstance(value, int | float | None)
        case ast.Attribute():
            return ast.unparse(node) in parsing.KNOWN_CONSTANTS
        case ast.Call(function, arguments, keywords):
            is_known = ast.unparse(function) in parsing.KNOWN_FUNCTIONS
            return is_known and all(map(_is_harmless, (*arguments, *keywords)))
        case ast.keyword(str(name), argument):
            return not name.startswith("_") and _is_harmless(argument)
        case ast.BinOp(left, operator, right):
            # Arithmetic on constants alone, such as 9**9**9, could run for ever.
            is_power = isinstance(operator, ast.Pow | ast.LShift)
            if is_power and not any(isinstance(part, ast.Name) for part in ast.walk(node)):
                return False
            if isinstance(operator, ast.Mult) and _is_sequence(node):
                return False
            return _is_harmless(left) and _is_harmless(right)
        case ast.UnaryOp(_, operand):
            return _is_harmless(operand)
        case ast.Compare(left, _, others):
            return all(map(_is_harmless, (left, *others)))
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_harmless, items))
    return False


def _is_sequence(node: ast.AST) -> bool:
    """Return whether an expression may be text, a list or a tuple, which a product would repeat."""
    if isinstance(node, ast.BinOp):
        return _is_sequence(node.left) or _is_sequence(node.right)
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, ast.List | ast.Tuple)


def check_basis_sizes(trend: str) -> None:
    """Refuse a polynomial or spline basis whose degree or df would exhaust the machine."""
    for call in parsing.function_calls(trend):
        sizes = [*call.args[1:2], *call.args[3:4]]  # These are the positions of df and degree.
        sizes += [keyword.value for keyword in call.keywords if keyword.arg in ("degree", "df")]
        is_basis = ast.unparse(call.func) in ("poly", "bs", "cr", "cc")
        if is_basis and max(map(_magnitude, sizes), default=0) > _MOST_COLUMNS:
            raise ValueError(
                f"The term {ast.unparse(call)!r} has more than the limit of {_MOST_COLUMNS} "
                "columns. A degree or df of 2 to 10 is usual."
            )


def _magnitude(node: ast.AST) -> float:
    """Bound the size of arithmetic on constants, capped against overflow; 0 for anything else."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(min(abs(value), 1e100))
        case ast.UnaryOp(_, operand):
            return _magnitude(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _magnitude(left) + _magnitude(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _magnitude(left) * _magnitude(right)
        case ast.BinOp(left, ast.Pow() | ast.LShift(), right):
            return min(max(_magnitude(left), 2.0), 1e9) ** min(_magnitude(right), 30)
    return 0.0
