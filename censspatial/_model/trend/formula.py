"""Reading formulas, and telling the harmless ones from code.

formulaic is slow to import, and the usual trend, an intercept alone, does without it.
"""

import ast
import re
from typing import Any

_NUMPY = "abs arctan cos exp log log10 log1p log2 maximum minimum power sin sqrt square tanh where"
_FUNCTIONS = {
    *[
        "C",
        "I",
        "Q",
        "Treatment",
        "bs",
        "cc",
        "center",
        "cr",
        "exp",
        "log",
        "log10",
        "log2",
        "poly",
        "scale",
        "standardize",
    ],
    *(f"contr.{name}" for name in ("diff", "helmert", "poly", "sum", "treatment")),
    *(f"np.{name}" for name in _NUMPY.split()),
}
_CONSTANTS = {
    "np.pi",
    "Sum",
    "Helmert",
    "Diff",
    "Poly",
    *(name for name in _FUNCTIONS if "contr" in name),
}
_BASES = {"poly", "bs", "cr", "cc"}
_MOST_COLUMNS = 500  # of one basis; a trend that needs more is the field's to describe


def split_formula(formula: str) -> tuple[str, str]:
    """The response's column and the trend's terms."""
    parts = re.fullmatch(r"\s*(`[^`]*`|[^~`]*?)\s*~(.*)", formula, re.DOTALL)
    if parts is None:
        raise ValueError(f"A formula looks like 'value ~ 1' or 'value ~ depth', not {formula!r}.")
    return parts[1].strip("`"), parts[2].strip()


def is_level(trend: str) -> bool:
    """Whether it is an intercept alone."""
    return trend.strip() == "1"


def parse_trend(trend: str) -> Any:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(trend)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The trend {trend!r} cannot be read: {str(error).splitlines()[0]}"
        ) from None
    if "~" in re.sub(r"`[^`]*`|\(.*\)", "", trend) or not hasattr(parsed, "ordering"):
        raise ValueError(f"The trend must be one sum of terms, such as 'x + depth', not {trend!r}.")
    return parsed


def _expressions(trend: str) -> list[tuple[ast.expr, dict[str, str]]]:
    """Each factor as Python will see it, with the column that each alias stands for."""
    if is_level(trend):
        return []
    from formulaic.utils.code import sanitize_variable_names

    found: list[tuple[ast.expr, dict[str, str]]] = []
    for factor in (factor for term in parse_trend(trend) for factor in term.factors):
        aliases: dict[str, str] = {}
        if factor.eval_method.value == "lookup":
            found.append((ast.Name(factor.expr), aliases))
        elif factor.eval_method.value == "python":
            code = sanitize_variable_names(factor.expr, {}, aliases)
            found.append((ast.parse(code, mode="eval").body, aliases))
    return found


def _names(node: ast.AST) -> list[str]:
    match node:
        case ast.Name(name):
            return [name]
        case ast.Call(ast.Name("C"), [column, *contrasts], keywords):
            others = (name for child in (*contrasts, *keywords) for name in _names(child))
            return [*_names(column), *(name for name in others if name not in _CONSTANTS)]
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return [name]
        case ast.Call(function, arguments, keywords):
            owner = [] if isinstance(function, ast.Name) else [function]
            return [name for child in (*owner, *arguments, *keywords) for name in _names(child)]
        case ast.Attribute(ast.Name("np" | "contr")):
            return []
    return [name for child in ast.iter_child_nodes(node) for name in _names(child)]


def trend_columns(trend: str) -> list[str]:
    """The names in ``trend`` that are not functions, in order of appearance."""
    found = (
        aliases.get(name, name) for tree, aliases in _expressions(trend) for name in _names(tree)
    )
    return list(dict.fromkeys(found))


def _is_sequence(node: ast.AST) -> bool:
    """Whether multiplying it would repeat it, perhaps beyond memory."""
    if isinstance(node, ast.BinOp):
        return _is_sequence(node.left) or _is_sequence(node.right)
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, ast.List | ast.Tuple)


def _is_harmless(node: ast.AST) -> bool:
    match node:
        case ast.Name():
            return True
        case ast.Constant(str(text)):
            return not re.search(r"""["'`\\\n\r]""", text)  # formulaic splices these into code.
        case ast.Constant(value):
            return isinstance(value, int | float | None)
        case ast.Attribute():
            return ast.unparse(node) in _CONSTANTS
        case ast.Call(function, arguments, keywords):
            parts = [*arguments, *(keyword.value for keyword in keywords)]
            named = all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords)
            return ast.unparse(function) in _FUNCTIONS and named and all(map(_is_harmless, parts))
        case ast.BinOp(left, operator, right):
            # Arithmetic on constants alone, such as 9**9**9, could run for ever.
            explosive = isinstance(operator, ast.Pow | ast.LShift)
            if explosive and not any(isinstance(part, ast.Name) for part in ast.walk(node)):
                return False
            if isinstance(operator, ast.Mult) and any(map(_is_sequence, (left, right))):
                return False
            return _is_harmless(left) and _is_harmless(right)
        case ast.UnaryOp(_, operand):
            return _is_harmless(operand)
        case ast.Compare(left, _, others):
            return all(map(_is_harmless, (left, *others)))
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_harmless, items))
    return False


def require_harmless(trend: str) -> None:
    """Refuse a trend that does more than arithmetic and the usual transforms on columns."""
    for tree, _ in _expressions(trend):
        if not _is_harmless(tree):
            raise ValueError(
                f"The term {ast.unparse(tree)!r} is not among those that a saved model or the "
                "command line may hold: columns, arithmetic, and "
                f"{', '.join(sorted(_FUNCTIONS))}. Compute it as a column first."
            )


def numeric_columns(trend: str) -> list[str]:
    """The columns that ``trend`` only ever does arithmetic on. It takes none of them as categories,
    compares none with text, and hands none to the user's own code."""
    other: set[str] = set()
    for tree, aliases in _expressions(trend):
        for node in ast.walk(tree):
            match node:
                case ast.Call(function) if ast.unparse(function) in _FUNCTIONS - {"C"}:
                    continue
                case (
                    ast.BinOp(
                        op=ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.LShift() | ast.RShift()
                    )
                    | ast.UnaryOp(op=ast.Invert())
                ):
                    other |= {aliases.get(name, name) for name in _names(node)}
                case ast.Call() | ast.Attribute() | ast.Compare() | ast.Subscript():
                    other |= {aliases.get(name, name) for name in _names(node)}
    return [name for name in trend_columns(trend) if name not in other]


def _size(node: ast.AST) -> float:
    """Of arithmetic on constants, at most; 0 for anything else."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(min(abs(value), 1e100))
        case ast.UnaryOp(_, operand):
            return _size(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _size(left) + _size(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _size(left) * _size(right)
        case ast.BinOp(left, ast.Pow() | ast.LShift(), right):
            return min(max(_size(left), 2.0), 1e9) ** min(_size(right), 30)
    return 0.0


def check_sizes(trend: str) -> None:
    """Refuse a basis with so many columns that building it would exhaust the machine."""
    for node in (node for tree, _ in _expressions(trend) for node in ast.walk(tree)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _BASES:
            named = [each.value for each in node.keywords if each.arg in ("degree", "df")]
            if (
                max(map(_size, [*node.args[1:2], *node.args[3:4], *named]), default=0)
                > _MOST_COLUMNS
            ):
                raise ValueError(
                    f"The term {ast.unparse(node)!r} has more than the limit of {_MOST_COLUMNS} "
                    "columns. A degree or df of 2 to 10 is usual."
                )


def check_powers(trend: str) -> None:
    """Refuse ``^`` where a power was surely meant: inside a term, Python takes it for XOR."""
    for tree, _ in _expressions(trend):
        for node in ast.walk(tree):
            match node:
                case ast.BinOp(left, ast.BitXor(), right) if not (_names(left) and _names(right)):
                    raise ValueError(
                        f"In {ast.unparse(tree)!r}, ^ is not a power. Write ** for one, as in "
                        "I(x**2)."
                    )


def multiplied_columns(trend: str) -> set[str]:
    """Those in a product or a power, which as integers could overflow in silence."""
    found = set()
    for tree, aliases in _expressions(trend):
        for node in ast.walk(tree):
            is_product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Mult)
            if is_product or (
                isinstance(node, ast.Call) and ast.unparse(node.func) in ("np.power", "np.square")
            ):
                found |= {aliases.get(name, name) for name in _names(node)}
    return found


def called_functions(trend: str) -> set[str]:
    nodes = (node for tree, _ in _expressions(trend) for node in ast.walk(tree))
    return {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
