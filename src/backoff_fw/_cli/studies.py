"""Commands on one study."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backoff_fw._cli.arguments import AsJson, Assignments, StudyPath, open_study
from backoff_fw._cli.process import NO_ANSWER, working

if TYPE_CHECKING:
    from backoff_fw import Registry, Result


def run(study: StudyPath, as_json: AsJson = False, assignments: Assignments = None) -> None:
    """Answer a study."""
    import backoff_fw

    with working() as progress:
        opened = open_study(study, assignments)
        registry = backoff_fw.Registry()
        result = backoff_fw.run(opened, registry=registry, progress=progress)
    _finish(result, registry, as_json)


def check(study: StudyPath, assignments: Assignments = None) -> None:
    """Report all of a study's mistakes, without solving it."""
    import backoff_fw

    with working():
        layout = backoff_fw.check(open_study(study, assignments)).model.layout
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


def _finish(result: Result, registry: Registry, as_json: bool) -> None:
    if as_json:
        typer.echo(result.to_json())
    else:
        from backoff_fw._cli.terminal import print_summary

        method = registry.method(result["kind"], result["provenance"]["method"])
        print_summary(result["title"], method.summarize(result), result["warnings"])
    if result.status != "solved":
        raise typer.Exit(NO_ANSWER)
