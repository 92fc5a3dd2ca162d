"""Commands for comparing solvers."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from backoff_fw._cli.arguments import AsJson, Assignments, open_study
from backoff_fw._cli.process import NO_ANSWER, working
from backoff_fw._cli.reporting import check_outputs

commands = typer.Typer()


@commands.command()
def compare(
    studies: Annotated[
        list[Path], typer.Argument(metavar="STUDY...", help="Study files, or example:NAME.")
    ],
    solvers: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,C", help="Solvers. Each is set for all the classes it takes."),
    ] = None,
    methods: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Methods. Default: each study's own.")
    ] = None,
    assignments: Assignments = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="How often each run is timed.")] = 3,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="By how much objectives may differ and agree.")
    ] = 1e-4,
    as_json: AsJson = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a report.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Also write a row for each run.")
    ] = None,
) -> None:
    """Run studies with several solvers or methods, time them, and flag where they disagree."""
    from backoff_fw import _comparing
    from backoff_fw._cli.terminal import print_summary

    check_outputs(studies, [report, csv])
    with working() as progress:
        result = _comparing.compare(
            [open_study(study, assignments) for study in studies],
            solvers or (),
            methods=methods or (),
            repeats=repeats,
            tolerance=tolerance,
            progress=progress,
        )
    if as_json:
        typer.echo(result.to_json())
    else:
        print_summary(result["title"], _comparing.summarize(result), result["warnings"])
    if csv:
        result.write_csv(csv)
    if report:
        result.write_report(report)
    if result.status != "solved":
        raise typer.Exit(NO_ANSWER)
