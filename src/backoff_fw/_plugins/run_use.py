"""The parts, solvers and settings that a study names and its run does not use."""

from __future__ import annotations

from collections.abc import Container, Iterable

from backoff_fw._plugins.context import Choice, Run
from backoff_fw._plugins.declarations import role_of
from backoff_fw._plugins.model_use import declared_uses
from backoff_fw._plugins.registry import BUILT_IN, loaded_entries

_CHOOSING_KEYS = ("study.kind", "study.method")  # Read before the class of `[study]` is known.


def parts_that_ran(run: Run) -> dict[str, Choice]:
    """By role: the study's choice if it ran, or else another that did, as in a verification."""
    ran, found = run.part_log.ran, {}
    for role, choice in run.parts.items():
        others = (Choice(part, ran[part]) for part in ran if role_of(part) == role)
        if first := choice if choice.part in ran else next(others, None):
            found[role] = first
    return found


def note_unused(run: Run, *, finished: bool) -> None:
    """Warn of what the run has not used. One that stopped early shows nothing of the kind."""
    unread = run.key_log.unread
    if run.study.tables.get("variants"):
        run.leave_out(["variants"], "Only `sweep` runs them: this is the study as it stands.")
    if not finished:
        foresee_unused(run)
        return
    roles = [role for role, choice in run.parts.items() if choice.part in run.part_log.ran]
    solved = [name for name, solver in run.solvers_used.items() if solver.tally.solves]
    why = f"The method '{run.method.name}' had no need of that in this run."
    run.leave_out([*_entries(run, "plugins", roles), *_entries(run, "solvers", solved)], why)
    unseen = (*_CHOOSING_KEYS, *_solvers_apart(run))
    run.leave_out([key for key in unread if not key.startswith(unseen)], why)


def foresee_unused(run: Run) -> None:
    """Warn of the parts and solvers that no run would use, if that can be known beforehand."""
    uses, made = declared_uses(run.method), run.part_log.made
    active = {
        role: choice.part
        for role, choice in run.parts.items()
        if role in run.method.parts or choice.part in made
    }
    # A part from elsewhere may ask for any other, and pose any problem.
    origins = {e.origin for e in loaded_entries(run.registry) if e.component in active.values()}
    if uses is not None and origins <= {BUILT_IN}:
        keys = [*_entries(run, "plugins", active), *_entries(run, "solvers", uses)]
        run.leave_out(keys, f"The method '{run.method.name}' has no need of that.")


def _entries(run: Run, table: str, used: Container[str]) -> list[str]:
    return [f"{table}.{name}" for name in run.study.tables.get(table) or () if name not in used]


def _solvers_apart(run: Run) -> Iterable[str]:
    """Those that may have run in a copy of the process, where their reading is not seen."""
    for name, choice in run.solvers.items():
        is_timed = run.settings.time_limit or choice.options.time_limit
        if is_timed and name not in choice.solver.keeps_time_limit:
            yield f"solvers.{name}."
