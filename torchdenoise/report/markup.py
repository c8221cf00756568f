"""The parts of a page that is one file and needs no network. All text is escaped here."""

from __future__ import annotations

import base64
import gzip
import json
from collections.abc import Iterable, Sequence
from functools import cache
from html import escape
from importlib.resources import files

import numpy as np

from torchdenoise.drawing.chart import Chart, thinned
from torchdenoise.drawing.interactive import CONFIG, spec_of
from torchdenoise.report.tables import Table
from torchdenoise.version import __version__

STYLE = """
.torchdenoise{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff}
.torchdenoise{max-width:1020px;margin:2em auto;padding:0 1em}
.torchdenoise .verdict{font-size:1.35em;font-weight:600}
.torchdenoise .verdict{border-left:6px solid #0072B2;background:#eef5fa;padding:.7em 1em}
.torchdenoise .note{border-left:6px solid #E69F00;background:#fdf6e7;padding:.4em 1em}
.torchdenoise .table{overflow-x:auto}
.torchdenoise table{border-collapse:collapse;margin:.8em 0;font-variant-numeric:tabular-nums;color:#222}
.torchdenoise caption{text-align:left;font-weight:600;white-space:nowrap}
.torchdenoise td{white-space:nowrap}
.torchdenoise td,.torchdenoise th{padding:.2em .5em;font-size:.93em;text-align:right;border-bottom:1px solid #ddd}
.torchdenoise td:first-child,.torchdenoise th:first-child{text-align:left}
.torchdenoise th.long,.torchdenoise td.long{white-space:normal;text-align:left;min-width:20em}
.torchdenoise .chosen{background:#eef5fa;font-weight:600}
.torchdenoise figure{margin:1em 0}.torchdenoise img{max-width:100%}
.torchdenoise figcaption,.torchdenoise footer{color:#555}
"""
LONG_CELL = 45
THINNED = " Where points crowd, only the lowest and the highest of each group are drawn."


def heading(words: str) -> str:
    return f"<h2>{escape(words)}</h2>"


def paragraph(words: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(words)}</p>'


def table(content: Table, chosen: str | None = None, shades: np.ndarray | None = None) -> str:
    """``shades``, from 0 to 1, colour the cells after each row's first."""

    def cell(words: str, shade: float) -> str:
        style = f' style="background:rgba(0,114,178,{0.55 * min(shade, 1):.2f})"' * bool(shade > 0.02)
        return f"<td{' class=long' * (len(words) > LONG_CELL)}{style}>{escape(words)}</td>"

    head = "".join(
        f"<th{' class=long' * any(len(row[index]) > LONG_CELL for row in content.rows)}>{escape(words)}</th>"
        for index, words in enumerate(content.header if content.rows else ())
    )
    levels = np.zeros((len(content.rows), len(content.header)))
    if shades is not None:
        levels[:, 1 : 1 + shades.shape[1]] = shades
    rows = "".join(
        f"<tr{' class=chosen' * (row[0] == chosen)}>{''.join(map(cell, row, own))}</tr>"
        for row, own in zip(content.rows, levels, strict=True)
    )
    return f"<div class=table><table><caption>{escape(content.title)}</caption><tr>{head}</tr>{rows}</table></div>"


def image(description: str, png: bytes) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def section(title: str, caption: str, content: str) -> str:
    return f"{heading(title)}<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"


def _typed_array(values: np.ndarray) -> dict[str, str]:
    with np.errstate(over="ignore"):
        single = np.asarray(values).astype("<f4")
    return {"dtype": "f4", "bdata": base64.b64encode(single.tobytes()).decode()}


def chart_section(title: str, caption: str, chart: Chart, values: int) -> str:
    """With at most about this many numbers, of 5.3 bytes each."""
    chart, was_thinned = thinned(chart, values)
    spec = spec_of(chart) | {"config": CONFIG}
    # No name can then close the script element.
    stored = json.dumps(spec, default=_typed_array, separators=(",", ":")).replace("<", r"\u003c")
    place = '<div class="chart"></div>'
    return section(title, caption + THINNED * was_thinned, f'{place}<script type="application/json">{stored}</script>')


@cache
def _scripts() -> str:
    from plotly.offline import get_plotlyjs

    packed = base64.b64encode(gzip.compress(get_plotlyjs().encode(), 1, mtime=0)).decode()
    return (
        "<!-- plotly.js, (c) Plotly, Inc., under the MIT licence: gzip in base64 -->"
        f'<script id="plotly" type="application/gzip">{packed}</script>'
        f"<script>{(files(__package__) / 'draw.js').read_text(encoding='utf-8')}</script>"
    )


def fragment(parts: Iterable[str]) -> str:
    """For a place within another page, such as a notebook. It runs no script."""
    return f'<style>{STYLE}</style><div class="torchdenoise">\n' + "\n".join(parts) + "\n</div>"


def document(title: str, parts: Sequence[str]) -> str:
    title = escape(f"torchdenoise: {title}")
    body = fragment([f"<h1>{title}</h1>", *parts, f"<footer>torchdenoise {__version__}</footer>"])
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,"><title>{title}</title><body>{body}\n{_scripts()}</body></html>'
    )
