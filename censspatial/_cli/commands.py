"""The typer application, whose commands are generated from the declarations of the requests."""

import json
import sys
from dataclasses import MISSING, Field
from inspect import Parameter, Signature
from typing import Annotated, Any, get_args

import typer

from censspatial._requests.commands import COMMAND_NAMES, AnyRequest
from censspatial._requests.declaration import flag_of, from_option_values, option_fields
from censspatial._requests.dispatch import carry_out
from censspatial._version import __version__

_NOT_CONVERGED = 3  # This exit code is documented.

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Terminal:
    """The `Output` that prints answers on standard output, and warnings on standard error."""

    def text(self, text: str) -> None:
        print(text, flush=True)

    def json(self, document: dict[str, Any]) -> None:
        self.text(json.dumps(document, indent=1))

    def warning(self, text: str) -> None:
        print(f"Warning: {text}", file=sys.stderr)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if ``--version`` was given."""
    if wanted:
        print(f"censspatial {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Maximum-likelihood maps from measurements with non-detects."""


def _parameter(field: Field[Any]) -> Parameter:
    """Return the function parameter from which typer makes the option that a field declares."""
    value_type, option = get_args(field.type)
    default = ... if field.default is MISSING else field.default
    settings = {"help": option.help, "metavar": option.metavar, "min": option.minimum}
    if option.is_positional:
        declaration = typer.Argument(default, **settings)
    else:
        flags = filter(None, (option.short_flag, flag_of(field.name)))
        declaration = typer.Option(default, *flags, **settings)
    return Parameter(field.name, Parameter.KEYWORD_ONLY, default=declaration, annotation=value_type)


def _add_command(request_type: type[AnyRequest], name: str) -> None:
    """Add to `app` a command that builds a request of this type and carries it out."""

    def command(**values: Any) -> None:
        if not carry_out(from_option_values(request_type, values), Terminal(), sys.argv[1:]):
            sys.exit(_NOT_CONVERGED)

    parameters = [_parameter(field) for field in option_fields(request_type)]
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    app.command(name, help=request_type.__doc__)(command)


for _request_type, _name in COMMAND_NAMES.items():
    _add_command(_request_type, _name)
