"""Commands for reports."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from backoff_fw._cli.process import working

commands = typer.Typer()


@commands.command()
def report(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT.json", help="A result that --json printed.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.html",
            help="Where to write it. Default: RESULT.html, unless only --csv is given.",
        ),
    ] = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv",
            help="Write the trajectories; for a sweep or a comparison, a row for each run.",
        ),
    ] = None,
) -> None:
    """Make an HTML report, or a CSV file, from a saved result."""
    from backoff_fw._files import file_error
    from backoff_fw._results.result import load_result

    with working():
        loaded = load_result(result)
        page = output or (None if csv else result.with_suffix(".html"))
        check_outputs([result], [page, csv])
        try:
            if csv:
                loaded.write_csv(csv)
            if page:
                loaded.write_report(page)
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise file_error(
                result,
                f"is not as backoff-fw writes it ({type(error).__name__}: {error}). "
                "Run the study again with --json.",
            ) from None
    typer.echo(f"Wrote {' and '.join(str(path) for path in (page, csv) if path)}.")


def check_outputs(inputs: Iterable[Path], outputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    from backoff_fw._files import file_error

    taken = {os.path.realpath(path) for path in inputs}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise file_error(path, "is already in use by this command. Give another file name.")
        if os.path.isdir(path):  # noqa: PTH112  Path's own raises on a name that is too long.
            raise file_error(path, "is a folder. Give a file name.")
        if not os.path.isdir(path.parent):  # noqa: PTH112
            raise file_error(path, "is in a folder that does not exist. Make the folder first.")
        taken.add(os.path.realpath(path))
