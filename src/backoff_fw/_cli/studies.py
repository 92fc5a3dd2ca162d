"""Commands on one study."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backoff_fw._cli.arguments import AsJson, Assignments, StudyPath, open_study
from backoff_fw._cli.process import NO_ANSWER, working
from backoff_fw._cli.reporting import check_outputs

if TYPE_CHECKING:
    from backoff_fw import Registry, Result


Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Also write a report that works offline.")
]


def run(
    study: StudyPath,
    as_json: AsJson = False,
    assignments: Assignments = None,
    report: Report = None,
    export: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each LP and MILP there, as MPS.")
    ] = None,
) -> None:
    """Answer a study."""
    import backoff_fw

    check_outputs([study], [report])
    with working() as progress:
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry()
        result = backoff_fw.run(opened, registry=registry, progress=progress, export=export)
    _finish(result, registry, as_json, report)


def verify(
    study: StudyPath,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="DECISION=VALUE", help="A decision of your point. Repeatable."),
    ] = None,
    saved: Annotated[
        Path | None,
        typer.Option("--from", metavar="RESULT.json", help="Start from this result's safe point."),
    ] = None,
    as_json: AsJson = False,
    assignments: Assignments = None,
    report: Report = None,
) -> None:
    """Is this operating point safe, and what is its worst case? Exits with 1 if it is not."""
    import backoff_fw
    from backoff_fw._study.study import parse_assignments

    check_outputs([study, *filter(None, [saved])], [report])
    with working() as progress:
        opened = open_study(study, assignments)
        decisions = (_saved_decisions(saved) if saved else {}) | parse_assignments(at or ())
        registry = backoff_fw.Registry()
        result = backoff_fw.verify(opened, decisions, registry=registry, progress=progress)
    _finish(result, registry, as_json, report)


def _saved_decisions(path: Path) -> dict[str, Any]:
    from backoff_fw._files import file_error
    from backoff_fw._results.result import load_result

    try:
        return dict(load_result(path)["backoff"]["decisions"])
    except (KeyError, TypeError, ValueError):
        raise file_error(path, "holds no operating point. Give one with --at.") from None


def check(study: StudyPath, assignments: Assignments = None) -> None:
    """Report all of a study's mistakes, without solving it."""
    import backoff_fw
    from backoff_fw._sweeping.cases import check_variants

    with working():
        opened, registry = open_study(study, assignments), backoff_fw.Registry()
        layout = backoff_fw.check(opened, registry=registry).model.layout
        check_variants(opened, registry)
    roles = ("states", "unknowns", "decisions", "inputs", "disturbances")
    sizes = {role: getattr(layout, role).size for role in roles}
    sizes["limits"] = len(layout.constraints)
    listed = ", ".join(f"{role} {size}" for role, size in sizes.items() if size)
    typer.echo(f"{study}: no mistakes found ({listed}).")


def example(
    name: Annotated[str | None, typer.Argument(help="The example to copy.")] = None,
    to: Annotated[Path, typer.Argument(help="A file or folder to copy it to.")] = Path(),
) -> None:
    """List the example studies, or copy one out."""
    from backoff_fw._examples import example_path, example_paths, load_example
    from backoff_fw._files import file_error, write_whole

    if name is None:
        width = max(map(len, example_paths()))
        for known in example_paths():
            typer.echo(f"{known:{width}}  {load_example(known).tables['title']}")
        return
    source = example_path(name)
    target = to / source.name if to.is_dir() else to
    if target.exists() and not (target.is_file() and target.read_bytes() == source.read_bytes()):
        raise file_error(target, "already exists and was left as it is. Give another file name.")
    write_whole(target, source.read_bytes())
    typer.echo(f"Wrote {target}. Run it with: backoff-fw run {target}")


def schema() -> None:
    """Print a JSON Schema of study files, for an editor to complete and check them with."""
    import json

    from backoff_fw import Registry
    from backoff_fw._study.json_schema import study_schema

    with working():
        found = study_schema(Registry())
    typer.echo(json.dumps(found, indent=1))


def _finish(result: Result, registry: Registry, as_json: bool, report: Path | None) -> None:
    if as_json:
        typer.echo(result.to_json())
    else:
        from backoff_fw._cli.terminal import print_summary
        from backoff_fw._results.describing import describer

        summary = describer(result, registry).summarize(result)
        print_summary(result["title"], summary, result["warnings"])
    if report:
        with working() as progress:
            progress("Writing the report")
            result.write_report(report, registry=registry)
    if result.status != "solved":
        raise typer.Exit(NO_ANSWER)
