"""Commands for sweeps."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from backoff_fw._cli.arguments import AsJson, Assignments, StudyPath, open_study
from backoff_fw._cli.process import NO_ANSWER, working
from backoff_fw._cli.reporting import check_outputs

commands = typer.Typer()


@commands.command()
def sweep(
    study: StudyPath,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C", help="Values to try for a dotted key. Repeat it for a grid."
        ),
    ] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this of the study's variants. Repeatable."),
    ] = None,
    assignments: Assignments = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Local processes. Default: one for each core. 0 runs without dask."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the dask cluster at this address.")
    ] = None,
    folder: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="Where each case is saved. Default: the study's name with .sweep."
        ),
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Run the saved cases again too.")] = False,
    as_json: AsJson = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a report.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Also write a row for each case.")
    ] = None,
) -> None:
    """Run a study for many values and variants, and rank the answers. A stopped sweep resumes."""
    from backoff_fw import _sweeping
    from backoff_fw._cli.terminal import print_summary
    from backoff_fw._sweeping.cases import parse_variations

    with working() as progress:
        opened = open_study(study, assignments)
        source = opened.path or study
        check_outputs([source], [report, csv])
        try:
            result = _sweeping.sweep(
                opened,
                parse_variations(vary or ()),
                variants=variant or None,
                workers=workers,
                scheduler=scheduler,
                folder=folder or f"{source.stem}.sweep",
                fresh=fresh,
                progress=progress,
            )
        except KeyboardInterrupt:
            progress("")
            typer.echo("Stopped. The next sweep goes on from the saved cases.", err=True)
            raise
    # Files first: printing into a closed pipe, as with `| head`, ends the command.
    if csv:
        result.write_csv(csv)
    if report:
        result.write_report(report)
    if as_json:
        typer.echo(result.to_json())
    else:
        print_summary(result["title"], _sweeping.summarize(result), result["warnings"])
    if result.status != "solved":
        raise typer.Exit(NO_ANSWER)
