"""Fill a template, with its charts inlined so that the page needs no network."""

import base64
import io
from collections.abc import Iterable, Mapping
from typing import Any

import jinja2
import matplotlib
from matplotlib.axes import Axes

from fairalloc.analysis import words
from fairalloc.text import counted

# Text stays text, and the salt makes the same chart give the same bytes.
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "fairalloc"}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("fairalloc.analysis.report", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "number": words.number,
    "amount": words.amount,
    "percent": words.percent,
    "counted": counted,
    "cells": words.table_cells,
    "text": lambda value: words.printable(value, 120) if isinstance(value, str) else "",
}
_TEMPLATES.globals["change"] = words.change


def render_page(template: str, charts: Mapping[str, Axes | None], **values: Any) -> str:
    """Return a page. The template finds the `charts` under ``images``, and skips those of None."""
    images = {name: axes and _as_uri(axes) for name, axes in charts.items()}
    return _TEMPLATES.get_template(template).render(images=images, **values)


def sections_page(sections: Iterable[words.Section]) -> str:
    """Return a page of `sections`, under the title of the first."""
    return render_page("sections.html", {}, sections=list(sections))


def _as_uri(axes: Axes) -> str:
    image, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    with matplotlib.rc_context(_SVG):
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
