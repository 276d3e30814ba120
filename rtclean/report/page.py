"""Build a page. Every text is escaped here, and every picture is embedded."""

import base64
import io
import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rtclean.assessment.verdict import Verdict
from rtclean.base.atomic import atomic_path

STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2530;
       font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dbe3; font-size: 1.2rem; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.4rem .25rem 0; text-align: left; vertical-align: top; }
th, td { overflow-wrap: normal; }
td:first-child, td.long { overflow-wrap: anywhere; min-width: 7rem; }
code { white-space: nowrap; }
.wide { font-size: .9rem; }
.wide td.long { width: 22rem; }
.wide th { vertical-align: bottom; }
.wide :is(th, td) { padding-right: .8rem; border-bottom: 1px solid #e6eaef; }
@media (max-width: 58rem) {
  .wide tr:first-child, .wide td:empty { display: none; }
  .wide tr { display: flex; flex-wrap: wrap; padding: .4rem 0; border-top: 1px solid #d5dbe3; }
  .wide td { padding: 0 1rem 0 0; border: 0; overflow-wrap: anywhere; }
  .wide td:first-child, .wide td.long { flex-basis: 100%; width: auto; }
  .wide td:first-child { font-weight: 600; }
  .wide td::before { content: attr(data-label) ": "; color: #5b6776; font-weight: 400; }
}
.good, .poor { padding: .7rem 1rem; border-left: 5px solid #00796b; background: #e6f4f1; }
.poor { border-color: #c77700; background: #fdf3e1; }
canvas { display: block; width: 100%; cursor: pointer; touch-action: pan-y; }
.controls { display: flex; flex-wrap: wrap; gap: .4rem; align-items: center; margin: .6rem 0;
            font-size: .9rem; }
"""
WIDE, LONG = 4, 24  # columns from which a narrow window gets a table's rows as blocks; letters
#: Arguments whose flag is not their own name.
FLAGS = {"types": "type", "extra_dipoles": "extra-dipole", "stream": "xdf-stream"}


def flag(argument: str) -> str:
    """The command line's name for an argument of Python's."""
    return "--" + FLAGS.get(argument, argument).replace("_", "-")


def as_flags(message: str) -> str:
    """One of our own, in which each quoted argument becomes its flag."""
    return re.sub(r"`(\w+)`", lambda found: flag(found[1]), message)


class Link(NamedTuple):
    """A link to a file, by its path from the page's folder."""

    text: str
    path: str


class Page:
    """Parts are added from top to bottom."""

    def __init__(self, title: str) -> None:
        self._parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{STYLE}</style>',
            f"<h1>{escape(title)}</h1>",
        ]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, style: str = "") -> None:
        """`style` may be `good` or `poor`."""
        self._parts.append(f'<p class="{style}">{_prose(text)}</p>')

    def items(self, texts: Iterable[str]) -> None:
        self._parts += ["<ul>", *(f"<li>{_prose(text)}</li>" for text in texts), "</ul>"]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str | Link]]) -> None:
        def cell(label: str, content: str | Link) -> str:
            is_long = isinstance(content, str) and len(content) > LONG
            style = ' class="long"' * is_long
            return f'<td data-label="{escape(label)}"{style}>{_cell(content)}</td>'

        self._parts += [
            '<table class="wide">' if len(header) >= WIDE else "<table>",
            f"<tr>{''.join(f'<th>{escape(label)}</th>' for label in header)}</tr>",
            *(f"<tr>{''.join(map(cell, header, row))}</tr>" for row in rows),
            "</table>",
        ]

    def verdict(self, verdict: Verdict) -> None:
        lines = "<br>".join(_prose(as_flags(line)) for line in verdict.lines)
        self._parts.append(f'<p class="{"good" if verdict.is_good else "poor"}">{lines}</p>')

    def program(self, markup: str, data: dict[str, Any], script: str) -> None:
        """Our own markup and script, which finds the `data` in the element of that name."""
        text = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")
        self._parts += [markup, f'<script type="application/json" id="data">{text}</script>']
        self._parts.append(f'<script type="module">{script}</script>')

    def figure(self, figure: Figure, description: str) -> None:
        figure.set_dpi(100)
        # `savefig` would draw it twice.
        FigureCanvasAgg(figure).print_png(stream := io.BytesIO())  # type: ignore[no-untyped-call]
        source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
        self._parts.append(f'<p><img alt="{escape(description)}" src="{source}"></p>')

    def save(self, path: Path) -> None:
        with atomic_path(path) as scratch:
            scratch.write_text("\n".join(self._parts), "utf-8", errors="replace")


def _cell(cell: str | Link) -> str:
    if isinstance(cell, Link):
        text = re.sub("(?<=[/_])", "<wbr>", escape(cell.text))  # where a file's name may break
        return f'<a href="./{quote(cell.path, errors="surrogateescape")}">{text}</a>'
    return _prose(cell)


def _prose(text: str) -> str:
    """No line breaks within a flag."""
    return re.sub(r"(?<!\S)--[a-z][a-z\d-]*", r"<code>\g<0></code>", escape(text))
