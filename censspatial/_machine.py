"""What the machine can hold."""

import os
from contextlib import suppress
from pathlib import Path

_USUAL_MEMORY = 16e9  # bytes in an ordinary laptop


class TooLargeError(MemoryError, ValueError):
    """What was asked for would not fit in memory."""


def memory() -> float:
    """Return the bytes of memory of the machine or its container; 16 GB if neither is known."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):  # With no limit, the file is absent or holds "max".
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_USUAL_MEMORY)


def require_memory(needed: float, what: str, instead: str) -> None:
    """Refuse ``what`` if the ``needed`` bytes exceed the memory, and advise ``instead``."""
    if needed > memory():
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{memory() / 1e9:.0f} GB. {instead}"
        )
