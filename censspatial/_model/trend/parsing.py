"""Parsing a formula, and finding how its trend uses each column.

formulaic is slow to import, and the usual trend, an intercept alone, does without it.
"""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

_TRANSFORMS = "C I Q Treatment bs cc center cr exp log log10 log2 poly scale standardize"
_NUMPY = "abs arctan cos exp log log10 log1p log2 maximum minimum power sin sqrt square tanh where"
_CONTRASTS = {f"contr.{name}" for name in ("diff", "helmert", "poly", "sum", "treatment")}
KNOWN_FUNCTIONS = {*_TRANSFORMS.split(), *_CONTRASTS, *(f"np.{name}" for name in _NUMPY.split())}
KNOWN_CONSTANTS = {"np.pi", "Sum", "Helmert", "Diff", "Poly", *_CONTRASTS}
_BITWISE = ast.BitAnd | ast.BitOr | ast.BitXor | ast.LShift | ast.RShift | ast.Invert


def split_formula(formula: str) -> tuple[str, str]:
    """Return the name of the response and the trend, from either side of the ``~``."""
    parts = re.fullmatch(r"\s*(`[^`]*`|[^~`]*?)\s*~(.*)", formula, re.DOTALL)
    if parts is None:
        raise ValueError(f"A formula looks like 'value ~ 1' or 'value ~ depth', not {formula!r}.")
    return parts[1].strip("`"), parts[2].strip()


def is_intercept_only(trend: str) -> bool:
    return trend.strip() == "1"


def parse_trend(trend: str) -> Any:
    """Return the trend as a ``formulaic.Formula``, refusing all but a single sum of terms."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(trend)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The trend {trend!r} cannot be read: {reason}") from None
    if "~" in re.sub(r"`[^`]*`|\(.*\)", "", trend) or not hasattr(parsed, "ordering"):
        raise ValueError(f"The trend must be one sum of terms, such as 'x + depth', not {trend!r}.")
    return parsed


def syntax_trees(trend: str) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """Yield each factor's Python syntax tree, and the quoted column behind each alias in it."""
    if is_intercept_only(trend):
        return
    from formulaic.utils.code import sanitize_variable_names

    for factor in (factor for term in parse_trend(trend) for factor in term.factors):
        aliases: dict[str, str] = {}
        if factor.eval_method.value == "lookup":
            yield ast.Name(factor.expr), aliases
        elif factor.eval_method.value == "python":
            code = sanitize_variable_names(factor.expr, {}, aliases)
            yield ast.parse(code, mode="eval").body, aliases


def function_calls(trend: str) -> list[ast.Call]:
    """Return every call in the trend, at any depth."""
    nodes = (node for tree, _ in syntax_trees(trend) for node in ast.walk(tree))
    return [node for node in nodes if isinstance(node, ast.Call)]


def _variables(node: ast.AST) -> list[str]:
    """Return the names that an expression reads as data, and not as functions or constants."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return [name]
        case ast.Call(ast.Name("C"), [column, *contrasts], keywords):
            others = (name for child in (*contrasts, *keywords) for name in _variables(child))
            return [*_variables(column), *(name for name in others if name not in KNOWN_CONSTANTS)]
        case ast.Call(ast.Name(), arguments, keywords):
            return [name for child in (*arguments, *keywords) for name in _variables(child)]
        case ast.Attribute(ast.Name("np" | "contr")):
            return []
    return [name for child in ast.iter_child_nodes(node) for name in _variables(child)]


def trend_columns(trend: str) -> list[str]:
    """Return the columns that the trend reads, in order of appearance."""
    trees = syntax_trees(trend)
    names = (aliases.get(name, name) for tree, aliases in trees for name in _variables(tree))
    return list(dict.fromkeys(names))


def _columns_within(trend: str, is_selected: Callable[[ast.AST], bool]) -> set[str]:
    """Return the columns read by any subexpression of the trend for which ``is_selected`` holds."""
    return {
        aliases.get(name, name)
        for tree, aliases in syntax_trees(trend)
        for node in filter(is_selected, ast.walk(tree))
        for name in _variables(node)
    }


def numeric_columns(trend: str) -> list[str]:
    """Return the columns on which the trend only does arithmetic: none is taken as categories,
    compared, or passed to the user's own code."""

    def is_not_arithmetic(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func) not in KNOWN_FUNCTIONS - {"C"}
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return isinstance(node.op, _BITWISE)
        return isinstance(node, ast.Attribute | ast.Compare | ast.Subscript)

    excluded = _columns_within(trend, is_not_arithmetic)
    return [name for name in trend_columns(trend) if name not in excluded]


def multiplied_columns(trend: str) -> set[str]:
    """Return the columns in a product or a power, which as integers could overflow in silence."""

    def is_product(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func) in ("np.power", "np.square")
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Mult)

    return _columns_within(trend, is_product)


def check_powers(trend: str) -> None:
    """Refuse ``^`` where a power was surely meant: inside a term, Python takes it for XOR."""
    for tree, _ in syntax_trees(trend):
        for node in ast.walk(tree):
            match node:
                case ast.BinOp(left, ast.BitXor(), right) if not all(
                    map(_variables, (left, right))
                ):
                    raise ValueError(
                        f"In {ast.unparse(tree)!r}, ^ is not a power. Write ** for one, as in "
                        "I(x**2)."
                    )
