"""Rendering the Jinja templates. Users' text goes in as values, so it is never a template."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

_PACKAGE = Path(__file__).parents[1]


@cache
def _environment() -> jinja2.Environment:
    # The wheel has stan_templates inside the package, and a checkout has it alongside.
    folders = [_PACKAGE / "stan_templates", _PACKAGE.parent / "stan_templates", _PACKAGE / "output"]
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folders),
        autoescape=jinja2.select_autoescape(["html.j2"], default_for_string=False),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, /, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
