"""The command as it was typed, for a reader to run again."""

import shlex
import sys
from collections.abc import Collection
from pathlib import Path

from censspatial._cli.arguments import Given, pairs

_PATHS = ("file", "out", "sites", "boundary", "regions", "checkpoint")
_VALUES = {"--depths": 2}  # The others take one.
_SWITCHES = ("--auto", "--log", "--overwrite")


def paths_in(given: Given) -> list[Path]:
    typed = [*(given[name] for name in _PATHS), *pairs(given["raster"], "--raster").values()]
    return [Path(each) for each in typed if each]


def command(
    given: Given, seed: int, without: Collection[str] = (), *, is_portable: bool = False
) -> str:
    """With its seed, and ``without`` some options. If it ``is_portable``, it names no folder."""
    words, rest = ["censspatial"], iter(sys.argv[1:])
    paths = paths_in(given) if is_portable else []
    for word in rest:
        if word.partition("=")[0] not in without:
            words.append(_last_part(word, paths))
        elif word not in _SWITCHES:
            for _ in range(_VALUES.get(word.partition("=")[0], 1) - ("=" in word)):
                next(rest, None)
    return shlex.join([*words, *([] if given["seed"] is not None else ["--seed", str(seed)])])


def _last_part(word: str, paths: list[Path]) -> str:
    """Of a path, which may follow ``--option=`` or ``COL=``."""
    for start in (0, *(k + 1 for k, letter in enumerate(word) if letter == "=")):
        if word[start:] and (path := Path(word[start:])) in paths:
            return word[:start] + (path.name or word[start:])
    return word
