"""Summaries on a terminal."""

import re
from collections.abc import Sequence

import rich.table
from rich.console import Console
from rich.text import Text

from backoff_fw._summary import Note, Summary, Table, show

_WIDTH_IN_A_PIPE = 120


def print_summary(title: str, summary: Summary, warnings: Sequence[str] = ()) -> None:
    console = _console()
    if title:
        console.print(_text(title, "dim"))
    console.print(_text(summary.headline, "bold"))
    for block in summary.blocks:
        if isinstance(block, Note):
            console.print(_text(f"{block.title}: ", "bold") + _text(block.text))
        elif block.rows and block.brief:
            console.print()
            _print_table(console, block)
    print_warnings(warnings)


def print_warnings(warnings: Sequence[str]) -> None:
    console = _console()
    for warning in warnings:
        console.print(_text("Warning: ", "bold yellow") + _text(warning))


def _console() -> Console:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_PIPE
    return console


def _print_table(console: Console, table: Table) -> None:
    grid = rich.table.Table(box=None, pad_edge=False, header_style="underline")
    for column in table.columns:
        grid.add_column(_text(column), overflow="fold")
    for row in table.rows[: table.brief]:
        grid.add_row(*(_text(show(cell)) for cell in row))
    hidden = len(table.rows) - table.brief
    more = f" (and {hidden} more: see --json or --report)" if hidden > 0 else ""
    console.print(_text(table.title, "bold") + _text(more, "dim"))
    console.print(grid)


def _text(text: str, style: str = "") -> Text:
    """Users' text is neither markup nor a terminal's control codes."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text), style)
