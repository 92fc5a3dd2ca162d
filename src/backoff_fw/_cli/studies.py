"""Commands on one study."""

from __future__ import annotations

import json
from pathlib import Path

import click

import backoff_fw
from backoff_fw._cli import arguments
from backoff_fw._cli.arguments import PATH, check_outputs, open_point, open_study
from backoff_fw._cli.delivery import deliver
from backoff_fw._cli.process import working
from backoff_fw._files import file_error, write_whole


@click.command()
@arguments.study
@arguments.assignments
@arguments.native_code
@arguments.as_json
@arguments.report
@click.option("--export", type=PATH, metavar="DIR", help="Write each LP, MILP and QP as MPS.")
def run(
    study: Path,
    assignments: tuple[str, ...],
    allow_native_code: bool,
    as_json: bool,
    report: Path | None,
    export: Path | None,
) -> None:
    """Answer a study.

    STUDY is a study file, or example:NAME for one of the examples.
    """
    check_outputs([study], [report])
    with working() as progress:
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry(allow_native_code=allow_native_code)
        result = backoff_fw.run(opened, registry=registry, progress=progress, export=export)
    deliver(result, as_json=as_json, report=report, registry=registry)


@click.command()
@arguments.study
@arguments.at
@click.option("--from", "saved", type=PATH, metavar="RESULT.json", help="Start from its point.")
@arguments.assignments
@arguments.native_code
@arguments.as_json
@arguments.report
def verify(
    study: Path,
    at: tuple[str, ...],
    saved: Path | None,
    assignments: tuple[str, ...],
    allow_native_code: bool,
    as_json: bool,
    report: Path | None,
) -> None:
    """Is this operating point safe, and what is its worst case?

    Give every decision; a vector takes a list, or one figure for all. An unsafe point exits with 1.
    """
    from backoff_fw._study.study import parse_assignments

    check_outputs([study, *filter(None, [saved])], [report])
    with working() as progress:
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry(allow_native_code=allow_native_code)
        decisions = dict(open_point(saved)["backoff"]["decisions"]) if saved else {}
        decisions |= parse_assignments(at)
        result = backoff_fw.verify(opened, decisions, registry=registry, progress=progress)
    deliver(result, as_json=as_json, report=report, registry=registry)


@click.command()
@arguments.study
@arguments.assignments
@arguments.native_code
def check(study: Path, assignments: tuple[str, ...], allow_native_code: bool) -> None:
    """Report all of a study's mistakes, and what in it is not used, without solving it."""
    from backoff_fw._sweeps.cases import check_variants

    with working():
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry(allow_native_code=allow_native_code)
        context = backoff_fw.check(opened, registry=registry)
        warnings = context.warnings + check_variants(opened, registry, context.warnings)
    roles = ("states", "unknowns", "decisions", "inputs", "disturbances")
    sizes = {role: getattr(context.model.layout, role).size for role in roles}
    sizes["limits"] = len(context.model.layout.constraints)
    listed = ", ".join(f"{role} {size}" for role, size in sizes.items() if size)
    click.echo(f"{study}: no mistakes found ({listed}).")
    if warnings:
        from backoff_fw._cli.terminal import print_warnings

        print_warnings(warnings)


@click.command()
@click.argument("name", required=False)
@click.argument("to", type=PATH, default=".")
def example(name: str | None, to: Path) -> None:
    """List the example studies, or copy one out.

    TO is a file or a folder. Nothing is overwritten.
    """
    from backoff_fw._examples import example_path, example_paths, load_example

    if name is None:
        width = max(map(len, example_paths()))
        for known in example_paths():
            click.echo(f"{known:{width}}  {load_example(known).tables['title']}")
        return
    source = example_path(name)
    target = to / source.name if to.is_dir() else to
    if target.exists() and not (target.is_file() and target.read_bytes() == source.read_bytes()):
        raise file_error(target, "already exists and was left as it is. Give another file name.")
    write_whole(target, source.read_bytes())
    click.echo(f"Wrote {target}. Run it with: backoff-fw run {target}")


@click.command()
def schema() -> None:
    """Print a JSON Schema of study files, for editors."""
    from backoff_fw._plugins.json_schema import study_schema

    with working():
        found = study_schema(backoff_fw.Registry())
    click.echo(json.dumps(found, indent=1))
