"""Reading ``covariance=``: terms joined by ``+``, of factors joined by ``*``.

The text is parsed, never evaluated. A column with a comma or an unmatched bracket in its name goes
in backticks.
"""

import re
from collections import Counter
from keyword import iskeyword

from censspatial._covariance.factors import FACTORS
from censspatial._covariance.factors.base import Factor, Setting
from censspatial._covariance.terms import Term
from censspatial._inputs import COORDINATES
from censspatial._messages import unknown_name

_EXAMPLE = "Write a sum of products, such as 'space + same(well) * along(date)'."
_FACTOR = re.compile(r"(\w+)\s*(?:\((.*)\))?", re.DOTALL)
_TOKEN = re.compile(r"`[^`]*`|.", re.DOTALL)


def read_terms(text: str, setting: Setting) -> tuple[Term, ...]:
    """Return the terms of ``text``, each after the first with a suffix such as ``[well:date]``."""
    if not isinstance(text, str):
        raise ValueError(f"covariance must be text, not {text!r}. {_EXAMPLE}")
    try:
        written = [_split(term, "*") for term in _split(text, "+")]
        products = [tuple(_read_factor(piece, setting) for piece in term) for term in written]
        terms = [
            Term(factors, " * ".join(texts), suffix, len(products))
            for factors, texts, suffix in zip(products, written, _suffixes(products), strict=True)
        ]
        for term in terms:
            _refuse_repeats(term)
    except ValueError as error:
        raise ValueError(f"In the covariance {text!r}: {error}") from None
    return tuple(terms)


def _split(text: str, separator: str) -> list[str]:
    """Split ``text`` at each ``separator`` outside brackets and backticks, or refuse it."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += {"(": 1, ")": -1}.get(token, 0)
        if token == "`" or depth < 0:
            raise ValueError(f"a {token!r} has no partner.")
        if token == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    if depth:
        raise ValueError("a '(' has no partner.")
    if not all(piece.strip() for piece in pieces):
        raise ValueError(f"something is missing. {_EXAMPLE}")
    return [piece.strip() for piece in pieces]


def _read_factor(text: str, setting: Setting) -> Factor:
    """Return the factor that text such as "along(date, gaussian)" stands for."""
    parts = _FACTOR.fullmatch(text)
    if parts is None:
        raise ValueError(f"{text!r} is not a factor. {_EXAMPLE}")
    word, inside = parts[1].lower(), (parts[2] or "").strip()
    if word in ("nugget", "noise"):
        raise ValueError("the nugget is always there, and is not written.")
    if word not in FACTORS:
        raise ValueError(unknown_name("factor", parts[1], FACTORS))
    factor = FACTORS[word].from_arguments(_split(inside, ",") if inside else [], setting)
    if factor.input == COORDINATES and not setting.dim:
        raise ValueError(f"{word} needs coordinates. Name their columns with --coords (coords=).")
    return factor


def _suffixes(products: list[tuple[Factor, ...]]) -> list[str]:
    """Return each term's suffix: none for the first, and then its factors' labels, made unique."""
    suffixes, seen = [""], Counter[str]()
    for factors in products[1:]:
        labels = ":".join(factor.label for factor in factors)
        seen[labels] += 1
        suffixes.append(f"[{labels}]" if seen[labels] == 1 else f"[{labels}.{seen[labels]}]")
    return suffixes


def _refuse_repeats(term: Term) -> None:
    """Raise a ValueError if a term has the same factor, or the same parameter, twice."""
    names = [parameter.name for parameter in term.parameters]
    if len(set(term.factors)) < len(term.factors) or len(set(names)) < len(names):
        raise ValueError(f"{term.text!r} has the same factor twice. For two scales, add them.")


def quoted(column: str) -> str:
    """Return a column's name as a covariance or a trend must spell it: in backticks if need be."""
    return column if column.isidentifier() and not iskeyword(column) else f"`{column}`"
