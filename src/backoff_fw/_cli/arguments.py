"""Arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from backoff_fw._study.study import Study

StudyPath = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A study file, or example:NAME for an example.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a dotted key of the study. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def open_study(path: Path, assignments: list[str] | None = None) -> Study:
    from backoff_fw._examples import load_example
    from backoff_fw._study.study import load_study, parse_assignments

    prefix, _, name = str(path).partition(":")
    study = load_example(name) if prefix == "example" and not path.exists() else load_study(path)
    return study.with_values(parse_assignments(assignments or ()))
