"""Integer decisions: the method answers the study for each choice that could be the best."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import casadi as ca
from attrs import Factory, define, evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff.nominal import nominal_optimum
from backoff_fw._backoff.result_keys import point_values
from backoff_fw._errors import Mistake, SolverError, StudyError, TimeLimitError
from backoff_fw._models.choices import all_choices, whole_numbers, with_choice
from backoff_fw._models.model import Model
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Answer, answer_of
from backoff_fw._study.settings import BackoffSettings
from backoff_fw._summary import show

_ROUNDING = 1e-9  # Of a limit, or of one: 3*0.1 <= 0.3 holds.
_UNDECIDED = ("limit", "failed")
_INDEX_KEYS = ("flexibility_", "conflict")
_OF_THE_INDEX = "At the flexibility index"


@define(eq=False)
class _Choice:
    """What is known of one. `status` is as in the result, and `limit` until it is looked at."""

    decisions: Array
    numbers: dict[str, Any]
    status: str = "limit"
    proven: bool = False
    nominal: Mapping[str, Any] | None = None
    answer: Answer | None = None
    error: StudyError | None = None
    warnings: list[str] = Factory(list)

    def get(self, key: str) -> Any:
        return self.answer and self.answer.values.get(key)

    @property
    def safe(self) -> Mapping[str, Any] | None:
        return self.get("backoff") if self.answer and self.answer.status == "solved" else None


def best_answer(context: Context) -> Answer:
    """The method's answer, over whole numbers where the study has integer decisions."""
    if context._run.method.kind == "backoff" and context.model.layout.has_integers:
        return _Enumeration(context).run()
    return context._method.run()


def at_choice(context: Context, decisions: Array) -> Context:
    """The context with the integer decisions held, and with a method that has checked it."""
    if (model := with_choice(context.model, decisions)) is context.model:
        return context
    chosen = context.with_model(model)
    with context._run.part_log.checking():
        chosen._method.check()
    return chosen


def with_whole_numbers(answer: Answer, numbers: Mapping[str, Any]) -> Answer:
    """The answer of one choice, with that choice in each of its points."""
    values = dict(answer.values)
    for key in ("nominal", "backoff", "against_steps"):
        if point := values.get(key):
            values[key] = {**point, "decisions": {**point["decisions"], **numbers}}
    if point := values.get("flexibility_decisions"):
        values["flexibility_decisions"] = {**point, **numbers}
    return evolve(answer, values=values)


class _Enumeration:
    """No safe point beats its choice's nominal optimum, so that bound prunes the choices."""

    def __init__(self, context: Context) -> None:
        self._context, self._layout = context, context.model.layout
        ranges = self._layout.decisions
        self._choices = [_Choice(u, whole_numbers(ranges, u)) for u in all_choices(ranges)]
        # The most flexible design is seldom the cheapest.
        self._wants_index = (
            self._layout.maximize is None or context.settings_as(BackoffSettings).flexibility
        )

    def run(self) -> Answer:
        context, waiting = self._context, deque(self._choices)
        while waiting and context.seconds_left() > 0:
            # Under a time limit, half of what is left is kept for finding a safe point.
            kept, batch = context.seconds_left() / 2, list[_Choice]()
            while waiting and not (batch and context.seconds_left() < kept):
                batch.append(waiting.popleft())
                self._screen(batch[-1])
            for choice in sorted(batch, key=lambda one: self._cost(one.nominal)):
                if choice.status == "limit" and self._is_outdone(choice):
                    choice.status = "outdone"
                elif choice.status == "limit" and context.seconds_left() > 0:
                    self._solve(choice)
        return self._merged(self._best())

    def _screen(self, choice: _Choice) -> None:
        """Find its nominal optimum. A choice that has none is settled here."""
        self._context.progress(f"Screening the choice {show(choice.numbers)}")
        model = with_choice(self._context.model, choice.decisions)
        if _breaks_a_fixed_limit(model):
            choice.status, choice.proven = "infeasible", True
            return
        with self._context._run.warnings_apart():
            try:
                found = nominal_optimum(self._context.with_model(model))
            except StudyError as error:
                choice.status, choice.error = "no_steady_state", error
                return
            except (TimeLimitError, SolverError):
                return
        if point := point_values(model.layout, found.point):
            choice.nominal = {**point, "decisions": point["decisions"] | choice.numbers}
        if self._context.seconds_left() <= 0:  # A search that was cut short bounds nothing.
            choice.nominal = None
        elif found.status == "infeasible":
            choice.status, choice.proven = "infeasible", found.proven

    def _is_outdone(self, choice: _Choice) -> bool:
        least = min(self._cost(other.safe) for other in self._choices)
        return bool(
            not self._wants_index and choice.nominal and self._cost(choice.nominal) >= least
        )

    def _solve(self, choice: _Choice) -> None:
        context = self._context
        context.progress(f"Trying the choice {show(choice.numbers)}")
        with context._run.warnings_apart() as choice.warnings:
            try:
                answer = answer_of(at_choice(context, choice.decisions)._method.run)
            except StudyError as error:
                choice.status, choice.error = "failed", error
                return
        choice.answer = with_whole_numbers(answer, choice.numbers)
        choice.status = answer.status if context.seconds_left() > 0 else "limit"
        choice.proven, choice.nominal = (
            choice.get("proven"),
            choice.get("nominal") or choice.nominal,
        )

    def _best(self) -> _Choice:
        """The best safe one; or else one that is undecided; or else the most flexible."""
        choices, has_objective = self._choices, self._layout.maximize is not None
        if safe := [choice for choice in choices if choice.safe]:
            return min(safe, key=lambda c: self._cost(c.safe) if has_objective else -_index(c))
        if undecided := [choice for choice in choices if choice.status in _UNDECIDED]:
            return min(undecided, key=lambda choice: choice.answer is None)
        if answered := [choice for choice in choices if choice.answer]:
            return max(answered, key=_index)
        # None meets the limits even at rest, and the method has its own way to say so.
        first = min(choices, key=lambda choice: (choice.error is not None, choice.proven))
        if first.error is None:
            self._solve(first)
        return first

    def _merged(self, best: _Choice) -> Answer:
        """The best choice's answer, with what is best over all the choices."""
        context, choices = self._context, self._choices
        if best.error:
            at = f"With {show(best.numbers)}"
            raise StudyError(*(Mistake(m.key, f"{m.message} ({at}.)") for m in best.error.mistakes))
        if best.status == "limit" and not best.safe and not best.get("backoff"):
            context.check_time()
        assert best.answer is not None
        values, warnings = dict(best.answer.values), best.warnings
        if self._layout.maximize is not None:
            values |= self._against_the_best_nominal(best)
        widest = max([best, *choices], key=_index)
        if widest is not best and widest.answer and (self._wants_index or not best.safe):
            values = {k: v for k, v in values.items() if not k.startswith(_INDEX_KEYS)}
            values |= {k: v for k, v in widest.answer.values.items() if k.startswith(_INDEX_KEYS)}
            warnings = [text for text in warnings if not text.startswith(_OF_THE_INDEX)]
            warnings += [text for text in widest.warnings if text.startswith(_OF_THE_INDEX)]
        if best.answer.status == "infeasible":
            values["proven"] = all(choice.proven for choice in choices)
        undecided = [choice for choice in choices if choice.status in _UNDECIDED]
        values["choices"] = {"covered": not undecided, "entries": list(map(_entry, choices))}
        for warning in [*warnings, *([_not_covered(undecided, len(choices))] if undecided else [])]:
            context.warn(warning)
        return evolve(best.answer, values=values)

    def _against_the_best_nominal(self, best: _Choice) -> dict[str, Any]:
        nominal = min((c.nominal for c in [best, *self._choices]), key=self._cost)
        found: dict[str, Any] = {"nominal": nominal}
        if nominal is not best.nominal:  # Those paths are of a point that is no longer named.
            paths = best.get("trajectories") or ()
            found["trajectories"] = [path for path in paths if path.get("point") != "nominal"]
        if best.get("cost") is not None:
            found["cost"] = max(self._cost(best.get("backoff")) - self._cost(nominal), 0.0)
        if steps := min((c.get("against_steps") for c in self._choices), key=self._cost):
            cost = max(self._cost(steps) - self._cost(nominal), 0.0)
            found["against_steps"] = {**steps, "cost": cost}
        return found

    def _cost(self, point: Mapping[str, Any] | None) -> float:
        return self._layout.sense * (point["objective"] or 0.0) if point else math.inf


def _breaks_a_fixed_limit(model: Model) -> bool:
    """One on the integer decisions alone, such as "at most two of these"."""
    excess = model.symbolic()[1].excess
    return any(
        excess[row].is_constant() and float(ca.DM(excess[row])) > _ROUNDING * abs(limit.limit or 1)
        for row, limit in enumerate(model.layout.constraints)
    )


def _index(choice: _Choice) -> float:
    index = choice.get("flexibility_index")
    return -1.0 if index is None else float(index)


def _entry(choice: _Choice) -> dict[str, Any]:
    return {
        "decisions": choice.numbers,
        "status": choice.status,
        "nominal_objective": choice.nominal and choice.nominal["objective"],
        "objective": choice.safe and choice.safe["objective"],
        "flexibility_index": choice.get("flexibility_index"),
    }


def _not_covered(undecided: list[_Choice], count: int) -> str:
    first = undecided[0]
    cause = str(first.error or (first.answer and first.answer.message) or "The time was up.")
    return (
        f"Not all choices were covered, so a better one may exist: {len(undecided)} of {count} "
        f"are undecided, such as {show(first.numbers)}. {cause}"
    )
