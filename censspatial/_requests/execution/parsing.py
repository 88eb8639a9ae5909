"""Parsing the text of options into the library's arguments."""

import math
from collections.abc import Iterable

from censspatial._files.cells.names import fold
from censspatial._messages import unknown_name


def parse_pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Return the values of ``NAME=VALUE`` texts by name. Errors name the option's ``flag``."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        cut = text.find("=", 1)  # A name may begin with an equals sign.
        if cut < 0:
            raise ValueError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if text[:cut] in pairs:
            raise ValueError(f"{flag} names {text[:cut]!r} twice.")
        pairs[text[:cut]] = text[cut + 1 :]
    return pairs


def parse_number(text: str, label: str) -> float:
    """Return the number that a text spells. An error calls it by its ``label``."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{label} must be a number, not {text!r}.") from None


def parse_thresholds(texts: list[str] | None, analytes: list[str]) -> dict[str, float]:
    """Return the thresholds by analyte, from one for all, one for each in order, or ``NAME=T``."""
    if texts and all("=" in text for text in texts):
        spellings = {fold(name): name for name in analytes}
        thresholds = {}
        for name, _, number in (text.rpartition("=") for text in texts):
            if (analyte := spellings.get(fold(name))) is None:
                raise ValueError(f"In --threshold: {unknown_name('analyte', name, analytes)}")
            if analyte in thresholds:
                raise ValueError(f"--threshold names {name!r} twice.")
            thresholds[analyte] = parse_number(number, f"--threshold {name}")
        return thresholds
    levels = [parse_number(text, "--threshold") for text in texts or ()]
    if len(levels) == 1:
        return dict.fromkeys(analytes, levels[0])
    if levels and len(levels) != len(analytes):
        raise ValueError(
            f"There are {len(levels)} thresholds for {len(analytes)} analyte(s). Give --threshold "
            "once, once for each analyte in order, or as NAME=T."
        )
    return dict(zip(analytes, levels, strict=False))


def check_thresholds(thresholds: Iterable[float], transform: str | None) -> None:
    """Raise for a threshold that is not finite or, under a transform, not positive. Prediction
    would do the same, but only after the work."""
    for threshold in thresholds:
        if not math.isfinite(threshold):
            raise ValueError("The threshold must be a finite number.")
        if transform and threshold <= 0:
            raise ValueError(
                f"The threshold is in data units, so under {transform} it must be positive."
            )
