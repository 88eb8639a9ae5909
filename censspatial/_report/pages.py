"""Filling in an HTML template, with the user's text kept as text."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from censspatial._messages import amount, as_shown, figure, percent

TEMPLATES = Path(__file__).with_name("templates")
# This matches a flag with its value: one in quotes, or a single word that ends its clause.
_FLAG = re.compile(r"(--[a-z-]+(?: '.*'| [\w:]+(?=,|$))?)")


def render_template(template: str, clean: Callable[[str], str] = str, /, **values: Any) -> str:
    """Return a template filled in with ``values``. Each plain text goes through ``clean``."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
        finalize=lambda value: clean(value) if type(value) is str else value,
    )
    environment.filters |= {"figure": figure, "amount": amount, "percent": percent}
    environment.filters |= {"shown": as_shown, "count": "{:,}".format, "split_flags": _FLAG.split}
    return environment.get_template(template).render(**values)
