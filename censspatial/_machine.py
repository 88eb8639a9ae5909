"""What the machine can hold."""

import os
from contextlib import suppress
from pathlib import Path

_USUAL_MEMORY = 16e9


class TooLargeError(MemoryError, ValueError):
    """What was asked for would not fit in memory."""


def memory() -> float:
    """Bytes of memory: the machine's or its container's, or 16 GB where neither is known."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_USUAL_MEMORY)


def require_memory(needed: float, what: str, instead: str) -> None:
    if needed > memory():
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{memory() / 1e9:.0f} GB. {instead}"
        )
