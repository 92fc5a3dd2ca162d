"""Recorded disturbances through the true model, at an operating point and at the nominal one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from backoff_fw._arrays import Array
from backoff_fw._backoff.claim import holds_against
from backoff_fw._backoff.enumeration import best_answer
from backoff_fw._backoff.method import BackoffMethod
from backoff_fw._backoff.nominal import nominal_optimum
from backoff_fw._backoff.restless_states import check_rest
from backoff_fw._errors import SolverError, StudyError, TimeLimitError
from backoff_fw._models.choices import all_choices, with_choice
from backoff_fw._models.layout import delay_key
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Answer
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.registry import Registry
from backoff_fw._replay.passage import Passage, pass_through
from backoff_fw._replay.record import Record, data_trajectories, data_values, read_record
from backoff_fw._report.replay import POINT_NAMES
from backoff_fw._result import Result
from backoff_fw._run import conclude
from backoff_fw._study.settings import BackoffSettings
from backoff_fw._study.study import Study, as_study, located
from backoff_fw._verify import read_decisions

_MOST_DRAWN = 8  # Limits, and as many disturbances. These keep a result's file small.


def replay(
    study: Study | str | PathLike[str],
    data: str | PathLike[str],
    decisions: Mapping[str, Any] | None = None,
    *,
    result: Mapping[str, Any] | None = None,
    registry: Registry | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Run the disturbances in a file of plant data through the true model, under its controllers.

    The point is that of `result`, with its controller's tuning and any `decisions` set on top.
    Without either, the study is run to find it. The nominal optimum is replayed beside it. The
    status is `solved` only if the point kept every limit from the first reading to the last.
    """
    study, registry = as_study(study), registry or Registry()
    context = prepare(study, registry, progress)
    with located(study):
        _check(context)
    source = "given" if decisions else "study" if result is None else "result"
    if result is not None:
        if not isinstance(point := result.get("backoff"), Mapping) or "decisions" not in point:
            raise StudyError.at("result", "holds no operating point. Give the decisions.")
        decisions = {**point["decisions"], **(decisions or {})}
        if (tuned := _with_tuning(context, result.get("controller"))) is not context._run.study:
            context = prepare(tuned, registry, progress)
    given = None
    if source != "study":
        given = read_decisions(context.model.layout.decisions, decisions or {}, set())

    def work() -> Answer:
        record = read_record(context, Path(data))
        if given is None:
            return _at_the_answer(context, record)
        check_rest(context.with_model(with_choice(context.model, given)))
        return _answer(context, record, source, given, lambda: _nominal_decisions(context))

    return Result({**conclude(context, work), "kind": "replay"})


def _check(context: Context) -> None:
    layout, method = context.model.layout, context._method
    if not isinstance(method, BackoffMethod):
        raise StudyError.at("study.kind", "must be backoff: only that has a point to replay.")
    if (method.controllers or layout.sampled) and not context._provides("simulator", "sequences"):
        message = f"'{method.name}' has a loop of its own, which a replay cannot run. Try \"mpc\"."
        raise StudyError.at("study.method", message)
    if adjustable := next((u.name for u in layout.decisions if u.adjustable), None):
        message = (
            "has no rule by which a replay could set it anew. Write its controller as a loop, or "
            "set it to false to hold the decision."
        )
        raise StudyError.at(f"model.decisions.{adjustable}.adjustable", message)
    if layout.dead_times.any() and not layout.states.size:
        raise StudyError.at(delay_key(layout), "cannot be replayed without states. Add a lag.")
    if not layout.constraints:
        raise StudyError.at("model.constraints", "is missing, so a replay has nothing to watch.")


def _with_tuning(context: Context, tuning: Any) -> Study:
    """The study, with what its `[controller]` leaves open as a result has it."""
    study = context._run.study
    own = study.tables.get("controller") or {}
    if not (isinstance(tuning, Mapping) and context.has("controller")):
        return study
    if tuning.get("kind") != context.feedback.name:
        return study
    both = {
        key: {**tuning[key], **value}
        for key, value in own.items()
        if isinstance(value, Mapping) and isinstance(tuning.get(key), Mapping)
    }
    return study.with_values({"controller": {**tuning, **own, **both}})


def _at_the_answer(context: Context, record: Record) -> Answer:
    found, run = best_answer(context), context._run
    if found.status != "solved" or not found.values.get("backoff"):
        message = f"The study has no safe point to replay. {found.message}".strip()
        return Answer("failed" if found.status == "solved" else found.status, message=message)
    if (tuned := _with_tuning(context, found.values.get("controller"))) is not run.study:
        context = prepare(tuned, run.registry)
        own = context._run
        own.started, own.warnings, own.progress = run.started, run.warnings, run.progress
    safe, nominal = (
        point and context.model.layout.decisions.from_names(point["decisions"])
        for point in map(found.values.get, ("backoff", "nominal"))
    )
    assert safe is not None
    return _answer(context, record, "study", safe, lambda: nominal)


def _nominal_decisions(context: Context) -> Array | None:
    layout, points = context.model.layout, []
    if layout.maximize is None:
        return None
    for choice in all_choices(layout.decisions):
        context.check_time()
        with suppress(StudyError):
            points.append(nominal_optimum(context.with_model(with_choice(context.model, choice))))
    found = [candidate.point for candidate in points if candidate.point]
    best = min(found, key=lambda point: layout.sense * point.objective, default=None)
    return None if best is None else best.decisions


def _answer(
    context: Context, record: Record, source: str, given: Array, find: Callable[[], Array | None]
) -> Answer:
    """`find` gives the nominal optimum. That is only a comparison, so it comes second."""
    layout, data = context.model.layout, data_values(context, record)
    passages = {"backoff": (main := pass_through(context, record, given, POINT_NAMES[source]))}
    with suppress(TimeLimitError, SolverError):
        if (nominal := find()) is not None:
            passages["nominal"] = pass_through(context, record, nominal, "nominal optimum")
    if layout.maximize is not None and "nominal" not in passages:
        context.warn("No nominal optimum was found to compare with, or none in the time given.")
    _warn_of_settings(context)
    values = {
        "passed": main.values()["passed"],
        "source": source,
        "backoff": main.values(),
        "nominal": passages["nominal"].values() if "nominal" in passages else None,
        "record": data,
        "holds_against": holds_against(context),
        "maximize": layout.maximize,
        "objective_unit": layout.objective_unit,
        "units": {u.name: u.unit for u in layout.decisions if u.unit},
        "trajectories": [*_drawn(passages), *data_trajectories(context, record, _MOST_DRAWN)],
    }
    if layout.has_noise:
        values["confidence"] = context.settings_as(BackoffSettings).confidence
    best = passages["nominal"].point if "nominal" in passages else None
    if main.point and best and not layout.worst_objective:
        values["cost"] = max(layout.sense * (main.point.objective - best.objective), 0.0)
    if context.has("controller"):
        values["controller"] = {
            "kind": context.feedback.name,
            **context._run.study.tables.get("controller", {}),
        }
    return Answer(main.status, values, str(main.stop or ""))


def _warn_of_settings(context: Context) -> None:
    layout = context.model.layout
    if layout.states.size and not context.settings_as(BackoffSettings).transients:
        context.warn("The study leaves transients out, but the replay follows and counts them.")
    if layout.worst_objective:
        context.warn("The objectives here are those under the nominal disturbance, not the worst.")
    if context.has("controller") and context.feedback.tuning_parameters():
        context.warn(
            "What [controller] leaves open has its default, and not the tuning that a back-off "
            "finds. To replay that, give its result with --from."
        )


def _drawn(passages: Mapping[str, Passage]) -> list[dict[str, Any]]:
    """The tightest limits of each point in turn, at both points."""
    orders = {place: passage.rows() for place, passage in passages.items() if passage.rows()}
    rows = dict.fromkeys(row for rank in zip(*orders.values(), strict=True) for row in rank)
    return [
        passages[place].trajectory(row, place)
        for row in list(rows)[:_MOST_DRAWN]
        for place in orders
    ]
