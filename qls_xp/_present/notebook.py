"""A result in a notebook: what it prints, with real tables and all its text escaped."""

import html
from collections.abc import Callable, Sequence

from .text import HELD_TABLES, TABLE_MARK


def as_html(printed: Callable[[], str]) -> str:
    tables: list[Sequence[Sequence[str]]] = []
    token = HELD_TABLES.set(tables)
    try:
        text = printed()
    finally:
        HELD_TABLES.reset(token)
    parts = []
    for block in text.split("\n\n"):
        for index, words in enumerate(block.split(TABLE_MARK)):
            parts += [_table(tables.pop(0))] if index else []
            lines = html.escape(words.strip()).replace("\n", "<br>")
            parts += [f"<p>{lines}</p>"] if lines else []
    return "".join(parts)


def _table(rows: Sequence[Sequence[str]]) -> str:
    tagged = (("td" if index else "th", row) for index, row in enumerate(rows))
    cells = ("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for tag, row in tagged)
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
