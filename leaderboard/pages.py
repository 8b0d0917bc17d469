"""Filling the HTML templates. Every value is escaped."""

from typing import Any

import jinja2


def fill(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("bokehbench.leaderboard")
    pages = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return pages.get_template(template).render(values)
