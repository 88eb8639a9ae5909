"""What the reader tells the user, and the wording that its messages share."""

import shlex
from dataclasses import dataclass, field

MOST_CHOICES = 8  # An error offers no more choices than this, so that it stays readable.


@dataclass
class ReadingLog:
    """The notes, the warnings and the rows left out, which accumulate as a table is read."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)  # the reason, by row number

    def copy(self) -> "ReadingLog":
        return ReadingLog(list(self.notes), list(self.warnings), dict(self.left_out))


def shell_option(name: str, value: str) -> str:
    """Return ``--name value``, quoted for a shell."""
    return shlex.join([f"--{name}", value])


def quote_some(texts: list[str]) -> str:
    """Return the first five texts in quotes, with an ellipsis for any others."""
    return ", ".join(map(repr, texts[:5])) + (", ..." if len(texts) > 5 else "")
