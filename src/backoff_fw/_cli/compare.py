"""The command that compares solvers."""

from pathlib import Path
from typing import Any

import click

import backoff_fw
from backoff_fw._cli import arguments
from backoff_fw._cli.arguments import PATH, check_outputs, open_study
from backoff_fw._cli.delivery import deliver
from backoff_fw._cli.process import working


@click.command()
@click.argument("studies", metavar="STUDY...", type=PATH, nargs=-1, required=True)
@click.option(
    "--solvers", metavar="A,B,C", multiple=True, help="Each is set for all the classes it takes."
)
@click.option("--methods", metavar="A,B", multiple=True, help="Default: each study's own.")
@arguments.assignments
@arguments.native_code
@click.option("--repeats", metavar="N", default=3, help="How often each run is timed.")
@click.option(
    "--tolerance", metavar="SHARE", default=1e-4, help="How far objectives may differ and agree."
)
@arguments.as_json
@arguments.report
@arguments.csv
def compare(
    studies: tuple[Path, ...],
    assignments: tuple[str, ...],
    allow_native_code: bool,
    as_json: bool,
    report: Path | None,
    csv: Path | None,
    **options: Any,
) -> None:
    """Time several solvers or methods, and flag where they disagree."""
    check_outputs(studies, [report, csv])
    with working() as progress:
        opened = [open_study(study, assignments) for study in studies]
        registry = backoff_fw.Registry(allow_native_code=allow_native_code)
        result = backoff_fw.compare(opened, registry=registry, progress=progress, **options)
    deliver(result, as_json=as_json, report=report, csv=csv)
