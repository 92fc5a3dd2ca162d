"""From a study and its variations to one ranked result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

from attrs import evolve

from backoff_fw._errors import StudyError
from backoff_fw._plugins.portable import portable
from backoff_fw._plugins.registry import Registry
from backoff_fw._report.ranks import ranks
from backoff_fw._result import RESULT_FORMAT, Result, date_now
from backoff_fw._study.study import Study, as_study
from backoff_fw._sweeps.case_folder import CaseFolder, saved_result
from backoff_fw._sweeps.cases import Case, check_cases, list_cases
from backoff_fw._sweeps.cluster import INSTALL_DASK, has_dask, run_on_workers
from backoff_fw._sweeps.worker import CaseOutcome, run_case

_LEFT_IN_THE_FILE = ("format", "title", "trajectories", "provenance")


def sweep(
    study: Study | str | PathLike[str],
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    variants: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    folder: str | PathLike[str] | None = None,
    fresh: bool = False,
    registry: Registry | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Run a study for every combination of values in `vary`, by dotted key, and rank the answers.

    Each of the study's variants is run, or those named in `variants`. The cases go to `workers`
    local processes (default: one for each core; 0: none, they run here), or to the dask
    `scheduler` at an address. With a `folder`, each is saved as it ends, and is not run again
    unless `fresh` is set.
    """
    started, study, known = time.monotonic(), as_study(study), registry or Registry()
    warnings = _check_placement(workers, scheduler)
    cases = list_cases(study, vary or {}, variants)
    kind = check_cases(cases, known)
    cases = [evolve(case, study=portable(case.study, known)) for case in cases]
    finished = _FinishedCases(
        cases, None if folder is None else CaseFolder(Path(folder), known), progress
    )
    if not fresh:
        finished.resume()
    reused = len(finished.entries)
    to_run = {
        index: case.study for index, case in enumerate(cases) if index not in finished.entries
    }
    if workers == 0 or not has_dask():
        for index, changed in to_run.items():
            finished.show_progress()
            finished.finish(index, run_case(changed, known))
    elif to_run:
        finished.show_progress(0)
        run_on_workers(
            to_run,
            registry,
            workers=workers,
            scheduler=scheduler,
            finish=finished.finish,
            show_workers=finished.show_progress,
        )
    if folder is not None and None in finished.files:
        warnings.append(
            "Cases that hold Python objects are not saved: their changes cannot be seen."
        )
    entries = _ranked(kind, [finished.entries[index] for index in range(len(cases))])
    statuses = {entry["result"]["status"] for entry in entries}
    status = next(s for s in ("solved", "failed", "limit", "infeasible") if s in statuses)
    return Result(
        {
            "format": RESULT_FORMAT,
            "kind": "sweep",
            "title": str(study.tables.get("title", "")),
            "status": status,
            "message": "" if status == "solved" else "No case was solved.",
            "study_kind": kind,
            "cases": entries,
            "warnings": warnings + _case_warnings(entries),
            "provenance": {
                "versions": {"backoff-fw": version("backoff-fw")},
                "folder": folder and str(folder),
                "reused": reused,
                "study": study.tables,
                "date": date_now(),
                "seconds": time.monotonic() - started,
            },
        }
    )


class _FinishedCases:
    """The cases that have ended, each saved at once."""

    def __init__(
        self, cases: list[Case], folder: CaseFolder | None, progress: Callable[[str], None] | None
    ) -> None:
        self._cases, self._progress = cases, progress
        self.files = [folder.file_of(case) if folder else None for case in cases]
        self.entries: dict[int, dict[str, Any]] = {}

    def resume(self) -> None:
        for index, file in enumerate(self.files):
            if file and (result := saved_result(file)):
                self._enter(index, result, file)

    def finish(self, index: int, outcome: CaseOutcome) -> None:
        file = self.files[index]
        if isinstance(outcome, str):
            self._enter(index, {"status": "failed", "message": outcome, "warnings": []}, None)
            return
        if file:
            outcome.save(file)
        self._enter(index, outcome, file)

    def show_progress(self, workers: int | None = None) -> None:
        if self._progress:
            where = {None: "", 0: ", waiting for workers"}.get(workers, f", workers: {workers}")
            self._progress(f"{len(self.entries)} of {len(self._cases)} cases done{where}")

    def _enter(self, index: int, result: Mapping[str, Any], file: Path | None) -> None:
        case = self._cases[index]
        self.entries[index] = {
            "name": case.name,
            "variant": case.variant,
            "values": case.values,
            "file": file and file.name,
            "result": {key: v for key, v in result.items() if key not in _LEFT_IN_THE_FILE},
        }


def _check_placement(workers: int | None, scheduler: str | None) -> list[str]:
    """Refuse what cannot be done, and return a warning where less can be done than by default."""
    if workers is not None and scheduler is not None:
        raise StudyError.at("workers", "is for local processes. With a scheduler, leave it out.")
    if workers is not None and not (isinstance(workers, int) and workers >= 0):
        raise StudyError.at("workers", f"must be a whole number from 0 up, not {workers!r}.")
    if scheduler is not None and not scheduler.strip():
        raise StudyError.at("scheduler", "is empty. Give an address such as tcp://127.0.0.1:8786.")
    if workers == 0 or has_dask():
        return []
    if workers or scheduler:
        raise StudyError.at("", f"Workers need dask. {INSTALL_DASK}. Or run with --workers 0.")
    return [f"The cases ran one after another, as dask is missing. {INSTALL_DASK}"]


def _ranked(kind: str, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    results = [entry["result"] for entry in entries]
    places = ranks(kind, results)
    ranked = [{"rank": rank, **entry} for rank, entry in zip(places, entries, strict=True)]
    return sorted(ranked, key=lambda entry: entry["rank"] or math.inf)


def _case_warnings(entries: list[dict[str, Any]]) -> list[str]:
    results = [entry["result"] for entry in entries]
    warnings = []
    if open_cases := sum(result["status"] in ("failed", "limit") for result in results):
        warnings.append(
            f"{open_cases} of {len(entries)} cases failed or stopped early, and have no rank."
        )
    if len({r.get("maximize") for r in results if r["status"] == "solved"}) > 1:
        warnings.append("Some cases maximize and some minimize, so their ranks mean little.")
    return warnings
