"""How a request declares its options.

A request is a frozen dataclass. Each of its fields is either an option, written as
``name: Annotated[type, Option(...)] = default``, or a group: another such dataclass.
"""

from collections.abc import Iterator, Mapping
from dataclasses import Field, fields, is_dataclass
from typing import Any, NamedTuple


class Option(NamedTuple):
    """What a user is told about an option. ``metavar`` stands for its value in the help."""

    help: str
    metavar: str | None = None
    minimum: int | None = None
    short_flag: str | None = None
    is_positional: bool = False


def flag_of(name: str) -> str:
    """Return an option's flag, such as ``--max-iter`` for ``max_iter``."""
    return "--" + name.replace("_", "-")


def option_fields(group_type: Any) -> Iterator[Field[Any]]:
    """Yield the field of each option of a request or group type, nested groups included."""
    for field in fields(group_type):
        yield from option_fields(field.type) if is_dataclass(field.type) else [field]


def option_values(group: Any) -> dict[str, Any]:
    """Return the value of each option of a request or group by name, nested groups included."""
    values: dict[str, Any] = {}
    for name, value in vars(group).items():
        values |= option_values(value) if is_dataclass(value) else {name: value}
    return values


def from_option_values(group_type: Any, values: Mapping[str, Any]) -> Any:
    """Build a request or group from the value of every option: the inverse of `option_values`."""
    arguments = {}
    for field in fields(group_type):
        if is_dataclass(field.type):
            arguments[field.name] = from_option_values(field.type, values)
        else:
            arguments[field.name] = values[field.name]
    return group_type(**arguments)


def changed_options(group: Any) -> list[str]:
    """Return the names of the options whose value is neither the default, nor empty or zero."""
    defaults = {field.name: field.default for field in option_fields(type(group))}
    values = option_values(group)
    return [name for name, value in values.items() if value and value != defaults[name]]
