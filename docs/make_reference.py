"""Write reference.md, beside this file, from the docstrings of every public name."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

MODULES = ["censspatial", "censspatial.datasets", "censspatial.plots", "truncell", "truncell.plots"]
PAGE = Path(__file__).with_name("reference.md")
_OURS = ("censspatial", "truncell")
_OPENING = """# Reference

Every public name. `make reference` writes this page from the docstrings."""


def _signature(function: Any) -> str:
    """Without annotations, which the docstrings give in words."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _entries(text: str) -> str:
    """A numpydoc section's ``name : type`` lines and their descriptions, as a list."""
    items = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        heading, *lines = entry.splitlines()
        name, _, kind = heading.partition(" : ")
        label = f"`{name}` ({kind})" if kind else f"`{name}`"
        description = " ".join(line.strip() for line in lines)
        items.append(f"- {label}: {description}" if description else f"- {label}")
    return "\n".join(items)


def _markdown(member: Any) -> str:
    text = (inspect.getdoc(member) or "").replace("``", "`")
    opening, *rest = re.split(r"\n*^(\w+)\n-+\n", text, flags=re.MULTILINE)
    sections = zip(rest[::2], rest[1::2], strict=True)
    return "\n\n".join([opening, *(f"{title}:\n\n{_entries(body)}" for title, body in sections)])


def _members(owner: type) -> Iterator[str]:
    bases = [each for each in owner.__mro__ if each.__module__.startswith(_OURS)]
    for name in dict.fromkeys(name for base in bases for name in vars(base)):
        member = getattr(owner, name)
        if name.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            yield f"**`.{name}`** {_markdown(member)}"
        elif inspect.isroutine(member):
            yield f"**`.{name}{_signature(member)}`** {_markdown(member)}"


def public_names(module: ModuleType) -> list[str]:
    """Its classes and functions."""
    own = [
        name
        for name, member in vars(module).items()
        if getattr(member, "__module__", None) == module.__name__ and not name.startswith("_")
    ]
    names = getattr(module, "__all__", own)
    return sorted((name for name in names if callable(getattr(module, name))), key=str.lower)


def _described(module: ModuleType) -> Iterator[str]:
    yield f"## {module.__name__}"
    for name in public_names(module):
        member = getattr(module, name)
        yield f"### `{name}`"
        constructor = member.__init__ if inspect.isclass(member) else member
        if inspect.isfunction(constructor):
            yield f"`{name}{_signature(constructor)}`"
        yield _markdown(member)
        if inspect.isclass(member):
            yield from _members(member)


def reference() -> str:
    parts = (part for name in MODULES for part in _described(import_module(name)))
    return "\n\n".join([_OPENING, *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
