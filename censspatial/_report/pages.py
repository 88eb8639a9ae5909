"""Filling in an HTML template, with the user's text kept as text."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from censspatial._messages import amount, as_shown, figure, percent

TEMPLATES = Path(__file__).with_name("templates")


def page(template: str, clean: Callable[[str], str] = str, /, **values: Any) -> str:
    """Each plain text that the page shows goes through ``clean``."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
        finalize=lambda value: clean(value) if type(value) is str else value,
    )
    environment.filters |= {"figure": figure, "amount": amount, "percent": percent}
    environment.filters |= {"shown": as_shown, "count": "{:,}".format}
    return environment.get_template(template).render(**values)
