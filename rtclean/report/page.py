"""Build a page. Every text is escaped here, and every picture is embedded."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from rtclean.base.atomic import atomic_path

STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2530;
       font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dbe3; font-size: 1.2rem; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.4rem .25rem 0; text-align: left; vertical-align: top; }
th { white-space: nowrap; }
.good, .poor { padding: .7rem 1rem; border-left: 5px solid #00796b; background: #e6f4f1; }
.poor { border-color: #c77700; background: #fdf3e1; }
"""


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
        self._parts.append(f'<p class="{style}">{escape(text)}</p>')

    def items(self, texts: Iterable[str]) -> None:
        self._parts += ["<ul>", *(f"<li>{escape(text)}</li>" for text in texts), "</ul>"]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        self._parts += ["<table>", line(header, "th"), *(line(r, "td") for r in rows), "</table>"]

    def figure(self, figure: Figure, description: str) -> None:
        figure.savefig(stream := io.BytesIO(), format="png", dpi=100)
        source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
        self._parts.append(f'<p><img alt="{escape(description)}" src="{source}"></p>')

    def save(self, path: Path) -> None:
        with atomic_path(path) as scratch:
            scratch.write_text("\n".join(self._parts), "utf-8", errors="replace")
