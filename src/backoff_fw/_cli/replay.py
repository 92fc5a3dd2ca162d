"""The command that runs plant data through a study's model."""

from pathlib import Path

import click

import backoff_fw
from backoff_fw._cli import arguments
from backoff_fw._cli.arguments import PATH, check_outputs, open_point, open_study
from backoff_fw._cli.delivery import deliver
from backoff_fw._cli.process import working


@click.command()
@arguments.study
@click.argument("data", type=PATH)
@arguments.at
@click.option(
    "--from", "saved", type=PATH, metavar="RESULT.json", help="Take its point and its tuning."
)
@arguments.assignments
@arguments.native_code
@arguments.as_json
@arguments.report
def replay(
    study: Path,
    data: Path,
    at: tuple[str, ...],
    saved: Path | None,
    assignments: tuple[str, ...],
    allow_native_code: bool,
    as_json: bool,
    report: Path | None,
) -> None:
    """What would recorded disturbances have done to the limits?

    DATA is a CSV file or a workbook. Without --at or --from, the study is run to find the point.
    The nominal optimum is replayed beside it. A limit that the point breaks exits with 1.
    """
    from backoff_fw._study.study import parse_assignments

    check_outputs([study, data, *filter(None, [saved])], [report])
    with working() as progress:
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry(allow_native_code=allow_native_code)
        result = backoff_fw.replay(
            opened,
            data,
            parse_assignments(at),
            result=open_point(saved) if saved else None,
            registry=registry,
            progress=progress,
        )
    deliver(result, as_json=as_json, report=report, registry=registry)
