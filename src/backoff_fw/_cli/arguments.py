"""Arguments that several commands share."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from backoff_fw._files import check_writable, file_error

if TYPE_CHECKING:
    from backoff_fw._result import Result
    from backoff_fw._study.study import Study

PATH = click.Path(path_type=Path, readable=False)

study = click.argument("study", type=PATH)
assignments = click.option(
    "--set",
    "assignments",
    metavar="KEY=VALUE",
    multiple=True,
    help="Set a dotted key of the study. Repeatable.",
)
at = click.option(
    "--at", metavar="DECISION=VALUE", multiple=True, help="A decision of your point. Repeatable."
)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document and nothing else."
)
report = click.option(
    "--report", type=PATH, metavar="FILE.html", help="Also write a report that works offline."
)
csv = click.option("--csv", type=PATH, metavar="FILE.csv", help="Also write a row for each run.")
native_code = click.option(
    "--allow-native-code", is_flag=True, help="Let the study load an FMU. Only one that you trust."
)


def open_study(path: Path, assignments: Iterable[str] = ()) -> Study:
    """A study file, or `example:NAME`."""
    from backoff_fw._examples import example_paths, load_example
    from backoff_fw._study.study import load_study, parse_assignments

    prefix, _, name = str(path).partition(":")
    if not path.exists() and path.stem in example_paths():
        raise file_error(path, f"does not exist. For the example, write example:{path.stem}.")
    study = load_example(name) if prefix == "example" and not path.exists() else load_study(path)
    return study.with_values(parse_assignments(assignments))


def open_point(path: Path) -> Result:
    """A saved result that has decisions under `backoff`."""
    from backoff_fw._result import load_result

    result = load_result(path)
    try:
        dict(result["backoff"]["decisions"])
    except (KeyError, TypeError, ValueError):
        raise file_error(path, "holds no operating point. Give one with --at.") from None
    return result


def check_outputs(inputs: Iterable[Path], outputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    taken = {os.path.realpath(path) for path in inputs}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise file_error(path, "is already in use by this command. Give another file name.")
        if os.path.isdir(path):  # noqa: PTH112  Path's own raises on a name that is too long.
            raise file_error(path, "is a folder. Give a file name.")
        if not os.path.isdir(path.parent):  # noqa: PTH112
            raise file_error(path, "is in a folder that does not exist. Make the folder first.")
        check_writable(path)
        taken.add(os.path.realpath(path))
