"""The `backoff-fw` command. Its modules import the numerical libraries only when they run."""

import io
import os
import sys

import typer

from backoff_fw._cli import comparing, extending, reporting, studies, sweeping
from backoff_fw._cli.process import BAD_INPUT, stop_on_interrupt
from backoff_fw._errors import StudyError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(studies.run)
app.command()(studies.check)
app.command()(studies.verify)
app.command()(studies.example)
app.command()(studies.schema)
for _module in (reporting, sweeping, comparing, extending):
    app.add_typer(_module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"backoff-fw {version('backoff-fw')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, help="Show it."),
) -> None:
    """Find the cheapest operating point that stays inside every limit under every disturbance.

    Exit codes: 0 answered, 1 no answer (the status says why), 2 bad input or a missing solver.
    """


def main() -> None:
    # The matrices are small, and threads cost more than they give.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    stop_on_interrupt()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal may lack the study's letters.
    try:
        app(prog_name="backoff-fw")
    except StudyError as error:
        typer.echo(str(error), err=True)
        sys.exit(BAD_INPUT)
