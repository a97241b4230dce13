"""Show a table as text, or as HTML for a notebook."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

WIDTH = 100  # of a note


@dataclass(frozen=True)
class Table:
    """Cells under headings. The first `word_columns` are aligned left, and the others right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    word_columns: int = 1

    def text(self) -> str:
        rows = [self.headings, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.word_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        )

    def html(self) -> str:
        body = "".join(self._line("td", row) for row in self.rows)
        return (
            f"<table><thead>{self._line('th', self.headings)}</thead><tbody>{body}</tbody></table>"
        )

    def _line(self, tag: str, row: Iterable[str]) -> str:
        cells = (
            f'<{tag} style="text-align: {"left" if column < self.word_columns else "right"}">'
            f"{html.escape(cell)}</{tag}>"
            for column, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"


def notes_as_text(notes: Iterable[str]) -> list[str]:
    """Return each note, wrapped."""
    return [textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes]


def page_as_html(tables: Iterable[Table], notes: Iterable[str], title: str = "") -> str:
    """Return tables with a title above them and notes below."""
    above = f"<p>{html.escape(title)}</p>" if title else ""
    below = f"<p>{'<br>'.join(map(html.escape, notes))}</p>"
    body = "".join(table.html() for table in tables)
    # The classes keep a notebook from reading a label's dollar signs as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{body}{below}</div>'
