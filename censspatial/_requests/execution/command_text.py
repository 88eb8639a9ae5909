"""The text of a ``fit`` command, for a reader to run again."""

import shlex
from collections.abc import Collection, Sequence
from pathlib import Path

from censspatial._requests.commands import FitRequest
from censspatial._requests.declaration import flag_of, option_values
from censspatial._requests.execution.parsing import parse_pairs


def paths_in(request: FitRequest) -> list[Path]:
    """Return every file and folder that a request names."""
    paths = [value for value in option_values(request).values() if isinstance(value, Path)]
    texts = [request.reading.sites, *parse_pairs(request.raster, "--raster").values()]
    return paths + [Path(text) for text in texts if text]


def with_seed(request: FitRequest, words: Sequence[str], seed: int) -> str:
    """Return a request's ``words`` as a shell command, with ``seed`` if the request has none."""
    seed_words = ["--seed", str(seed)] if request.seed is None else []
    return shlex.join(["censspatial", *words, *seed_words])


def without_options(request: FitRequest, words: Sequence[str], names: Collection[str]) -> list[str]:
    """Return a request's ``words`` without the named options' flags and values."""
    values = option_values(request)
    dropped = {flag_of(name): values[name] for name in names}
    kept, remaining = [], iter(words)
    for word in remaining:
        flag, equals, _ = word.partition("=")
        if flag not in dropped:
            kept.append(word)
        elif not isinstance(value := dropped[flag], bool):
            n_values = len(value) if isinstance(value, tuple) else 1
            for _ in range(n_values - bool(equals)):
                next(remaining, None)
    return kept


def without_folder(word: str, paths: list[Path]) -> str:
    """Return a word with any of ``paths`` cut to its last part, also after ``--flag=`` or
    ``COL=``."""
    for start in (0, *(k + 1 for k, letter in enumerate(word) if letter == "=")):
        if word[start:] and (path := Path(word[start:])) in paths:
            return word[:start] + (path.name or word[start:])
    return word
