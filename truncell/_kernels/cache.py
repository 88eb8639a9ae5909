"""A disk cache for kernels that is keyed on all of their sources, and never stops a run.

numba's own cache watches only the file that defines a kernel, although the machine code also holds
the helpers and constants of other files. Here each cache file's name carries a digest of the
kernel's file and of this folder, so a kernel may take helpers and constants from those alone.
"""

import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# 64 bits tell versions apart, and keep paths short enough for Windows.
_DIGEST_LENGTH = 16
# numba's index of a function's signatures, and its machine code for each.
_CACHE_SUFFIXES = (".nbi", ".nbc")


@functools.cache
def _folder_digest() -> bytes:
    """Return a hash of the names and contents of this folder's modules."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        if path.stem.isidentifier():  # Not an editor's lock file, which may be unreadable.
            digest.update(path.name.encode())
            digest.update(path.read_bytes())
    return digest.digest()


def _source_digest(source: Path) -> str:
    """Return a short hash of a kernel's file, this folder and numba's version."""
    digest = hashlib.sha256(_folder_digest())
    digest.update(numba.__version__.encode())
    digest.update(source.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def _log_compiling_once() -> None:
    """Log that kernels are being compiled, only the first time in a process."""
    logging.getLogger("truncell").info("Compiling for this machine. Later runs will be quicker.")


class _SourceCache(FunctionCache):
    """A kernel's cache, whose files' names begin ``module.function-line.py311.digest``.

    A digest kept only inside the index would not do. numba writes the index before the code, so
    after a failed write a new index would point to the old code.
    """

    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        source = Path(inspect.getfile(function))
        self._module = source.stem
        self._digest = _source_digest(source)
        self._stem = f"{self._impl.filename_base}.{self._digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._stem, self._digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the cached code, or None to have it compiled."""
        try:
            # numba would first load its whole compiler, which takes longer than a small fit.
            if (loaded := self._load_overload(sig, target_context)) is not None:
                return loaded
        except Exception:  # A damaged pickle can raise anything.
            self._remove(lambda name: name.startswith(self._stem))
        _log_compiling_once()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._remove(self._is_outdated)
        with suppress(Exception):  # The code is compiled, and runs whether or not it is kept.
            super().save_overload(sig, data)

    def _is_outdated(self, name: str) -> bool:
        """Return whether this Python wrote the file for another version of the kernel's module."""
        python = self._impl.filename_base.rpartition(".")[2]
        parts = name.split(".")
        return parts[0] == self._module and python in parts and self._digest not in parts

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        """Delete the cache files whose names are ``unwanted``."""
        with suppress(OSError):  # A file that cannot be deleted only wastes space.
            for path in Path(self.cache_path).iterdir():
                if path.suffix in _CACHE_SUFFIXES and unwanted(path.name):
                    path.unlink(missing_ok=True)


def enable_cache(dispatcher: Any) -> None:
    """Cache a numba function on disk, if its source can be read and some folder written."""
    # An uncached kernel still runs. numba raises RuntimeError when it finds no such folder.
    with suppress(OSError, RuntimeError):
        dispatcher._cache = _SourceCache(inspect.unwrap(dispatcher))
