"""The result of a study, and its file."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from backoff_fw._errors import StudyError
from backoff_fw._files import file_error, read_text, write_whole
from backoff_fw._plain_data import plain
from backoff_fw._report.comparison import runs_csv
from backoff_fw._report.sweep import cases_csv
from backoff_fw._report.trajectories import trajectories_csv, trajectory_arrays

if TYPE_CHECKING:
    from backoff_fw._arrays import Array
    from backoff_fw._plugins.registry import Registry

RESULT_FORMAT = 1
_MAX_FILE_BYTES = 500_000_000
_ALWAYS = {"format": int, "kind": str, "title": str, "status": str, "warnings": list}


class Result(Mapping[str, Any]):
    """The keys of the result file, as a read-only mapping of plain data."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values: dict[str, Any] = plain(values)

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Result of {self['kind']} {self['title']!r}: {self.status}>"

    def _repr_html_(self) -> str | None:
        """The summary, for a notebook. It falls back on `repr` where the method is unknown."""
        from backoff_fw._report.page import notebook_html

        try:
            return notebook_html(self)
        except StudyError:
            return None

    @property
    def status(self) -> str:
        """solved, infeasible, limit or failed."""
        return str(self["status"])

    @property
    def trajectories(self) -> dict[str, dict[str, Array]]:
        """Each trajectory by name: arrays of equal length by label, `time` first."""
        return trajectory_arrays(self)

    def to_json(self) -> str:
        return json.dumps(self._values, indent=1, allow_nan=False)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as JSON."""
        write_whole(Path(path), self.to_json() + "\n")

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write the trajectories as one table; for a sweep or a comparison, a row for each run."""
        if self["kind"] == "sweep":
            text = cases_csv(self)
        elif self["kind"] == "comparison":
            text = runs_csv(self)
        elif self.get("trajectories"):
            text = trajectories_csv(self)
        else:
            raise file_error(Path(path), "was not written: the result holds no trajectories.")
        # Without the mark, Excel takes other letters than ASCII for its own code page.
        write_whole(Path(path), text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))

    def write_report(self, path: str | PathLike[str], *, registry: Registry | None = None) -> None:
        """Write one HTML file that works offline. `registry` must hold the result's method."""
        from backoff_fw._report.page import report_html

        write_whole(Path(path), report_html(self, registry))


def date_now() -> str:
    """For `provenance.date`."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result that `save` or `--json` wrote."""
    path = Path(path)
    try:
        values = json.loads(read_text(path, _MAX_FILE_BYTES)[0])
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict) or not all(
        isinstance(values.get(key), kind) for key, kind in _ALWAYS.items()
    ):
        raise file_error(path, "is no result file. Make one with `backoff-fw run STUDY --json`.")
    if values["format"] > RESULT_FORMAT:
        raise file_error(path, f"has format {values['format']}. Upgrade backoff-fw to read it.")
    return Result(values)
