"""The command line: it builds a request, has it carried out, and sets the exit code."""

import atexit
import gc
import io
import logging
import os
import sys
import warnings

from censspatial._requests.output import error_message

_COORDINATE_FLAGS = ("--coords", "--coord-scale")  # Each takes one to three values.
_INTERRUPTED = 130  # This is the shell's exit code for Ctrl-C.


def _repeat_coordinate_flags(words: list[str]) -> list[str]:
    """Rewrite ``--coords X Y`` as ``--coords X --coords Y``, since typer has no options of varying
    length. The values end at a flag, at the name of a file, or after the third."""
    rewritten: list[str] = []
    flag, n_values = None, 0
    for word in words:
        is_file = "." in word and os.path.isfile(word)
        if word.startswith("-") or n_values == 3 or (n_values and is_file):
            flag, n_values = word if word in _COORDINATE_FLAGS else None, 0
        elif flag:
            rewritten += [flag] if n_values else []
            n_values += 1
        rewritten.append(word)
    return rewritten


def main() -> None:
    """Run the command in ``sys.argv``. It always ends by raising `SystemExit`."""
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
        app(_repeat_coordinate_flags(sys.argv[1:]), prog_name="censspatial")
    except (ImportError, MemoryError, OSError, ValueError) as error:
        # The user can mend these, and needs the message but no traceback.
        sys.exit(f"Error: {error_message(error)}")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            # Temporary files are gone by now. A normal exit would wait for worker threads.
            sys.stdout.flush()
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(_INTERRUPTED)
        raise


class _ToStderr(logging.Handler):
    """A log handler that prints to whichever stream is ``sys.stderr`` at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def run() -> None:
    """Run `main` as the whole process. After a success, end the process as soon as the libraries'
    exit handlers have run: unloading the libraries takes half as long as a small fit."""

    def exit_at_once() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)

    atexit.register(exit_at_once)  # The first to be registered is the last to run.
    try:
        main()
    except BaseException as stop:
        if not isinstance(stop, SystemExit) or stop.code:
            atexit.unregister(exit_at_once)
        raise
