"""The `backoff-fw` command. Its modules import the numerical libraries only when they run."""

import gc
import os
import sys
from typing import Any

import click

from backoff_fw._cli import compare, plugins, replay, report, studies, sweep
from backoff_fw._cli.process import (
    BAD_INPUT,
    INTERRUPTED,
    explaining_a_full_disk,
    explaining_lost_letters,
    stop_on_interrupt,
)
from backoff_fw._errors import StudyError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except StudyError as error:
            click.echo(str(error), err=True)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[
        studies.run,
        studies.check,
        studies.verify,
        replay.replay,
        sweep.sweep,
        report.report,
        compare.compare,
        studies.example,
        studies.schema,
        plugins.plugins,
        plugins.new_plugin,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="backoff-fw", message="%(package)s %(version)s")
def app() -> None:
    """Find the cheapest operating point that stays inside every limit under every disturbance.

    Exit codes: 0 answered, 1 no answer (the status says why), 2 bad input or a missing solver.
    """


def main() -> None:
    # The matrices are small, and threads cost more than they give.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    stop_on_interrupt()
    # Most of a short run is imports, whose objects the collector would go through again and again.
    gc.set_threshold(200_000)
    try:
        with explaining_a_full_disk(), explaining_lost_letters():
            app(prog_name="backoff-fw")
    finally:
        gc.freeze()
