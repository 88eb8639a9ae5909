"""What the user is told while a request is carried out."""

from typing import Any, Protocol


class Output(Protocol):
    """The receiver of all that a request has to say, such as a terminal."""

    def text(self, text: str) -> None:
        """Show one or more lines for a person to read."""

    def json(self, document: dict[str, Any]) -> None:
        """Show the one object that answers a request whose ``json`` option is set."""

    def warning(self, text: str) -> None:
        """Show a warning, apart from the answer."""


def error_message(error: BaseException) -> str:
    """Return an error's message and its notes. Only a `MemoryError` comes with no message."""
    return " ".join([str(error) or "there is not enough memory.", *getattr(error, "__notes__", ())])
