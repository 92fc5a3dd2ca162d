"""Each case's result in a file, named after everything that the result depends on."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from backoff_fw._errors import StudyError
from backoff_fw._files import file_error
from backoff_fw._plugins.registry import Registry
from backoff_fw._result import Result, load_result
from backoff_fw._sweeps.cases import Case


class CaseFolder:
    """Where a sweep keeps its cases. A changed study looks for other names, and finds nothing."""

    def __init__(self, path: Path, registry: Registry) -> None:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise file_error(
                path, f"cannot hold the cases ({error.strerror}). Choose another folder."
            ) from None
        self.path = path
        plugins = {f"{entry.origin} {entry.version}" for entry in registry.entries}
        self._software = [version("backoff-fw"), version("casadi"), *sorted(plugins)]

    def file_of(self, case: Case) -> Path | None:
        """None for a study with Python objects, whose changes cannot be seen."""
        tables = case.study.tables
        files = [_file_digest(case.study.folder / text) for text in _texts(tables)]
        try:
            content = json.dumps([self._software, tables, files], default=_numbers)
        except TypeError:
            return None
        words = "-".join(re.findall(r"[A-Za-z0-9_]+(?:\.\d+)?", case.name))[:80] or "case"
        return self.path / f"{words}-{hashlib.sha256(content.encode()).hexdigest()[:16]}.json"


def saved_result(file: Path) -> Result | None:
    """What an earlier sweep found. A case without an answer, or with a damaged file, runs again."""
    try:
        result = load_result(file)
    except StudyError:
        return None
    return result if result.status in ("solved", "infeasible") else None


def _numbers(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for member in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(member)


def _file_digest(path: Path) -> str:
    """Any text in a study may name a file that a plugin reads."""
    try:
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, ValueError):
        pass
    return ""
