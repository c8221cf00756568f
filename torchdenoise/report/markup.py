"""A page as plain parts, which the Jinja templates turn into one file that needs no network."""

from __future__ import annotations

import base64
import gzip
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from torchdenoise.drawing.figures import compact, marked, thinned
from torchdenoise.drawing.traces import Spec
from torchdenoise.report.tables import Table
from torchdenoise.version import __version__

# With Plotly's 2.3 MB and the pictures, this many numbers keep a page under 10 MB.
PAGE_VALUES = 1_000_000
# Plotly would otherwise offer to upload the data.
CONFIG = {
    "displaylogo": False,
    "responsive": True,
    "showSendToCloud": False,
    "modeBarButtonsToRemove": ["select2d", "lasso2d"],
}


@dataclass(frozen=True)
class Text:
    """A paragraph, whose ``role`` may be ``verdict`` or ``note``."""

    words: str
    role: str = ""


@dataclass(frozen=True)
class Highlighted:
    """A table with its ``chosen`` row in bold. ``shades``, from 0 to 1, colour the cells after each row's first."""

    table: Table
    chosen: str | None = None
    shades: np.ndarray | None = None


@dataclass(frozen=True)
class Plot:
    """Where a page cannot hold every point, its plots get room by their ``share``."""

    figure: Spec
    caption: str
    share: float = 1.0


@dataclass(frozen=True)
class Picture:
    """A fixed picture. A ``stand_in`` shows only where no script runs, as in a mail's preview."""

    png: bytes
    caption: str
    stand_in: bool = False


Part = Text | Table | Highlighted | Plot | Picture


@dataclass(frozen=True)
class Section:
    """One without a title is not in the list of contents. Parts that are None are left out."""

    title: str
    parts: Sequence[Part | None]
    is_folded: bool = False


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _stored_array(values: np.ndarray) -> Any:
    if values.dtype.kind == "U":
        return values.tolist()
    with np.errstate(over="ignore"):
        return {"dtype": "f4", "bdata": _base64(values.astype("<f4").tobytes())}


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"base64": _base64, "kind": lambda part: type(part).__name__}
    environment.policies["json.dumps_kwargs"] = {"default": _stored_array, "separators": (",", ":")}
    return environment


@cache
def _packed_plotly() -> bytes:
    from plotly.offline import get_plotlyjs

    return gzip.compress(get_plotlyjs().encode(), 1, mtime=0)


def fragment(sections: Sequence[Section]) -> str:
    """Return HTML for a place within another page, such as a notebook. It runs no script, and so has no plots."""
    return _environment().get_template("fragment.html").render(sections=sections, stored=None)


def document(title: str, sections: Sequence[Section], is_simulated: bool = False) -> str:
    sections = [section for section in sections if any(section.parts)]
    shares = sum(part.share for section in sections for part in section.parts if isinstance(part, Plot))

    def stored(plot: Plot) -> tuple[Spec, bool]:
        figure, was_thinned = thinned(plot.figure, int(PAGE_VALUES * plot.share / shares))
        return compact(marked(figure, is_simulated)) | {"config": CONFIG}, was_thinned

    template = _environment().get_template("page.html")
    return template.render(title=title, sections=sections, stored=stored, plotly=_packed_plotly(), version=__version__)
