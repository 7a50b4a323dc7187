"""What a result says, as paragraphs and tables, and the text and HTML that are made from that."""

import html
import itertools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

LINE = 88


class Paragraph(NamedTuple):
    text: str
    wraps: bool = True  # A title, or a line of figures, is kept whole.


class Table(NamedTuple):
    """The first row is the heading. The first few columns hold text, and the rest numbers."""

    rows: Sequence[Sequence[str]]
    text_columns: int = 1


Block = Paragraph | Table
Document = list[list[Block]]  # In sections, which a blank line separates.


def line(text: str) -> Paragraph:
    return Paragraph(text, wraps=False)


def as_text(document: Document) -> str:
    sections = ("\n".join(map(_text_of, section)) for section in document if section)
    return "\n\n".join(sections)


def as_html(document: Document) -> str:
    """All text is escaped, since labels come from the user's data."""
    return "".join(_html_of(block) for section in document for block in section)


def _text_of(block: Block) -> str:
    """Wrap a paragraph, or line up a table's columns."""
    if isinstance(block, Paragraph):
        return (
            textwrap.fill(block.text, LINE, break_on_hyphens=False) if block.wraps else block.text
        )
    widths = [max(map(len, column)) for column in zip(*block.rows, strict=True)]

    def aligned(place: int, cell: str) -> str:
        return (
            cell.ljust(widths[place]) if place < block.text_columns else cell.rjust(widths[place])
        )

    lines = ("  ".join(itertools.starmap(aligned, enumerate(row))) for row in block.rows)
    return "\n".join(text.rstrip() for text in lines)


def _html_of(block: Block) -> str:
    if isinstance(block, Paragraph):
        return f"<p>{html.escape(block.text)}</p>"
    rows = []
    for index, row in enumerate(block.rows):
        tag = "td" if index else "th"
        cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        rows.append(f"<tr>{cells}</tr>")
    return f"<table>{''.join(rows)}</table>"
