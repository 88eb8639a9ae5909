"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def refuse_existing(path: Path) -> None:
    """Raise FileExistsError, with advice, if ``path`` exists."""
    if path.expanduser().exists():
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True)."
        )


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block succeeds."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if not overwrite:
        refuse_existing(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    temporary = path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if not overwrite:
            refuse_existing(path)
        temporary.replace(path)
    except OSError as error:
        if temporary.name not in str(error) and (error.filename or not error.errno):
            raise  # It is about another file, and names it.
        cause = error.strerror or str(error).replace(str(temporary), str(path))
        raise type(error)(f"{path} could not be written: {cause}.") from None
    finally:
        temporary.unlink(missing_ok=True)
