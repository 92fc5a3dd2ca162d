"""The command that sweeps a study."""

from pathlib import Path
from typing import Any

import click

import backoff_fw
from backoff_fw._cli import arguments
from backoff_fw._cli.arguments import PATH, check_outputs, open_study
from backoff_fw._cli.delivery import deliver
from backoff_fw._cli.process import working


@click.command()
@arguments.study
@click.option(
    "--vary", metavar="KEY=A,B,C", multiple=True, help="Values for a dotted key. Repeat for a grid."
)
@click.option(
    "--variant", metavar="NAME", multiple=True, help="Run only this of the variants. Repeatable."
)
@arguments.assignments
@arguments.native_code
@click.option(
    "--workers",
    metavar="N",
    type=int,
    help="Local processes. Default: one for each core. 0 runs without dask.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the dask cluster at this address.")
@click.option(
    "--folder", type=PATH, help="Where each case is saved. Default: the study's name with .sweep."
)
@click.option("--fresh", is_flag=True, help="Run the saved cases again too.")
@arguments.as_json
@arguments.report
@arguments.csv
def sweep(
    study: Path,
    vary: tuple[str, ...],
    variant: tuple[str, ...],
    assignments: tuple[str, ...],
    allow_native_code: bool,
    folder: Path | None,
    as_json: bool,
    report: Path | None,
    csv: Path | None,
    **options: Any,
) -> None:
    """Run a study for many values and variants, and rank them.

    A stopped sweep goes on from the cases that it has saved.
    """
    from backoff_fw._sweeps.cases import parse_variations

    with working() as progress:
        opened = open_study(study, assignments)
        source = opened.path or study
        check_outputs([source], [report, csv])
        try:
            result = backoff_fw.sweep(
                opened,
                parse_variations(vary),
                variants=variant or None,
                folder=folder or f"{source.stem}.sweep",
                # Without one, each worker has the plugins that are installed there.
                registry=backoff_fw.Registry(allow_native_code=True) if allow_native_code else None,
                progress=progress,
                **options,
            )
        except KeyboardInterrupt:
            progress("")
            click.echo("Stopped. The next sweep goes on from the saved cases.", err=True)
            raise
    deliver(result, as_json=as_json, report=report, csv=csv)
