"""What a back-off's question lacks, and keys of it that do not go together."""

from __future__ import annotations

from collections.abc import Iterator

from backoff_fw._errors import Mistake
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.model_use import declared_uses
from backoff_fw._study.settings import BackoffSettings


def design_mistakes(context: Context) -> Iterator[Mistake]:
    layout, settings = context.model.layout, context.settings_as(BackoffSettings)
    run, has_objective = context._run, layout.maximize is not None
    knows_index = "flexibility" in (declared_uses(run.method) or ())
    has_index = knows_index and context.box.free.size > 0
    wanted = {
        "model.decisions": (
            layout.decisions.size or (has_index and not has_objective),
            "what may be set, each with min and max"
            + has_index * ", or remove the objective to get the flexibility index",
        ),
        "model.constraints": (layout.constraints, 'a limit, such as name = "x <= 1"'),
        "model.objective": (has_objective or has_index, 'minimize = "..." or maximize = "..."'),
        "study.horizon": (
            settings.horizon or not (settings.transients and layout.states.size),
            "how long a response lasts, or set transients = false",
        ),
    }
    for key, (given, what) in wanted.items():
        if not given:
            yield Mistake(key, f"is missing, and a back-off needs it. Give {what}.")
    if settings.flexibility and not has_index:
        message = "scales the disturbances' ranges, and none has a range. Give one, or remove it."
        yield Mistake("study.flexibility", message)
    elif not (has_objective or settings.flexibility) and "study.flexibility" in run.key_log.written:
        run.leave_out(["study.flexibility"], "Without an objective, the index is the answer.")
    if layout.has_recourse:
        yield from _of_recourse(context)


def _of_recourse(context: Context) -> Iterator[Mistake]:
    first = next(u.name for u in context.model.layout.decisions if u.adjustable)
    key, usual = f"model.decisions.{first}.adjustable", context._run.method.parts
    if context.settings_as(BackoffSettings).transients:
        yield Mistake(
            key,
            "needs study.transients = false: it says where the plant settles, and not how it gets "
            "there. Set that, or write a controller into the equations in its place.",
        )
    for role, choice in context._parts.items():
        if role != "searcher" and choice.part.name != usual.get(role):
            yield Mistake(
                f"plugins.{role}",
                f"'{choice.part.name}' cannot be used with {key}, as only the searcher can be "
                "chosen then. Remove one of the two.",
            )
