"""Compact HTML for notebooks. All text is escaped here, and nowhere else."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping

import numpy as np

from distdeim.display.tables import Table
from distdeim.display.text import printable, readable_cells

#: Longer tables show their first rows only.
_ROWS = 8
# Inline styles survive in untrusted notebooks. The classes keep MathJax from typesetting "$x$".
_BOX = '<div class="tex2jax_ignore mathjax_ignore" style="font-size:0.9em">'
_SIDE_BY_SIDE = '<div style="display:flex;flex-wrap:wrap;gap:0 2.5em;align-items:flex-start">'
_TABLE = '<table style="margin:0.4em 0;width:auto;table-layout:auto">'


def escaped(text: str) -> str:
    return html.escape(printable(text))


def summary_html(title: str, facts: Mapping[str, str], columns: Table, rows: int = _ROWS) -> str:
    """Return a title over two tables: named facts, and the first ``rows`` of ``columns``."""
    named = (_cell("th", name) + _cell("td", text) for name, text in facts.items())
    tables = f"{_TABLE}{_rows(named)}</table>{_table(columns, rows)}"
    return f"{_BOX}<strong>{escaped(title)}</strong>{_SIDE_BY_SIDE}{tables}</div></div>"


def _table(columns: Table, most: int) -> str:
    total = len(next(iter(columns.values())))
    shown = total if total <= most + 2 else most
    head, body = "", []
    for name, values in columns.items():
        right = np.issubdtype(values.dtype, np.number)
        head += _cell("th", name, right)
        body.append([_cell("td", text, right) for text in readable_cells(values[:shown], 40)])
    lines = list(map("".join, zip(*body, strict=True)))
    if shown < total:
        more = f"and {total - shown} more in .to_frame()"
        lines.append(f'<td colspan="{len(columns)}" style="opacity:0.7">{more}</td>')
    return f"{_TABLE}<thead>{_rows([head])}</thead><tbody>{_rows(lines)}</tbody></table>"


def _rows(lines: Iterable[str]) -> str:
    return "".join(f"<tr>{line}</tr>" for line in lines)


def _cell(tag: str, text: str, right: bool = False) -> str:
    style = f"text-align:{'right' if right else 'left'};padding:0.15em 0.6em"
    return f'<{tag} style="{style}">{escaped(text)}</{tag}>'
