"""The command line. Each command imports what it needs, so that --help is quick."""

import atexit
import gc
import io
import logging
import os
import sys
import warnings

_LISTS = ("--coords", "--coord-scale")


def _spread_lists(arguments: list[str]) -> list[str]:
    """``--coords X Y`` as ``--coords X --coords Y``: typer has no options of varying length."""
    spread: list[str] = []
    option, taken = None, 0
    for argument in arguments:
        is_file = "." in argument and os.path.isfile(argument)
        if argument.startswith("-") or taken == 3 or (taken and is_file):
            option, taken = argument if argument in _LISTS else None, 0
        elif option:
            spread += [option] * (taken > 0)
            taken += 1
        spread.append(argument)
    return spread


def explained(error: BaseException) -> str:
    """Its message, and any notes added on the way."""
    return " ".join([str(error) or "there is not enough memory.", *getattr(error, "__notes__", ())])


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def main() -> None:
    from censspatial._cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(500_000)  # Collecting while libraries load costs a tenth of a short run.
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    notices = logging.getLogger("truncell")
    notices.setLevel(logging.INFO)
    notices.handlers = [_ToStderr()]
    try:
        app(_spread_lists(sys.argv[1:]), prog_name="censspatial")
    except (ImportError, MemoryError, OSError, ValueError) as error:
        sys.exit(f"Error: {explained(error)}")
    except SystemExit as stop:
        if stop.code == 130:
            # Temporary files are gone by now. A normal exit would wait for worker threads.
            sys.stdout.flush()
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)
        raise


def run() -> None:
    """`main`, in a process of its own. After a success, once the libraries' exit handlers have run,
    it ends without taking them apart, which takes half as long as a small fit."""

    def leave() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)

    atexit.register(leave)  # The first to be registered is the last to run.
    try:
        main()
    except BaseException as stop:
        if not isinstance(stop, SystemExit) or stop.code:
            atexit.unregister(leave)
        raise
