"""Checks of an Optimizer, for each question that it provides."""

from functools import partial
from typing import Any

import numpy as np

from backoff_fw._errors import TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.records import BackoffProblem, Candidate
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import (
    Checks,
    NotCheckedError,
    Wrong,
    expect,
    expect_close,
    expect_type,
    words,
)
from backoff_fw.testing._subject import Subject

_BEST_OF_LOOP = 2 - plants.PEAK * plants.loop_step(plants.UP)
_TOLERANCE = 5e-3
"""What an optimizer may keep in hand on the safe side: about 1 % of these back-offs."""
_UNSAFE = 1e-5
# At full input, x is 1 - 0.5^k after k samples in the first, and equals the time in the second.
_HALVING = {"kind": "state_space", "sample_time": 2, "A": [[0.5]], "B": [[0.5]]}
_RAMP = {"sample_time": 0.25, "states": {"x": {"guess": 0, "rate": "u*(1 + x) - x"}}}


def checks(subject: Subject) -> Checks:
    provides = subject.part.provides
    if not provides & {"backoff", "min_time"}:
        raise NotCheckedError(
            "the kit has known answers for the questions backoff and min_time, and it provides "
            'neither. If it answers one of them, add `provides = frozenset({"backoff"})`.'
        )
    if "backoff" in provides and subject.takes_sequences:
        yield "a back-off against sequences", partial(_highest, subject, plants.RINGING, 1.8)
        yield "a tightened limit", partial(_highest, subject, plants.RINGING, 1.55, 0.25)
        yield "no safe point", partial(_infeasible, subject, plants.RINGING)
    elif "backoff" in provides:
        loop = partial(_highest, subject, plants.LOOP)
        yield "a back-off that an overshoot decides", partial(loop, _BEST_OF_LOOP, prices=[3, 0])
        yield "a tightened limit", partial(loop, _BEST_OF_LOOP - 0.25, 0.25)
        yield "a cost to minimise, with two decisions", partial(_two_decisions, subject)
        yield "no safe point", partial(_infeasible, subject, plants.LOOP)
        yield "the time limit", partial(_out_of_time, subject)
        if subject.takes_curves:
            yield "a nonlinear plant", partial(_highest, subject, plants.CURVED, 3.5, prices=[4])
    if "min_time" in provides:
        halving = partial(_least_time, subject, _HALVING)
        yield "the least time to a set point", partial(halving, 0.9, 8.0)
        yield "a set point within one sample", partial(halving, -0.4, 2.0)
        yield "a set point out of reach", partial(halving, 1.5, None)
        if "nonlinear_min_time" in provides:
            yield (
                "the least time of a nonlinear plant",
                partial(_least_time, subject, _RAMP, 0.9, 1),
            )


def _optimize(context: Context, tightening: float = 0.0) -> Candidate:
    layout = context.model.layout
    problem = BackoffProblem(
        box=Box.of(layout.disturbances),
        start=layout.decisions.nominal.copy(),
        tightening=np.full(len(layout.constraints), tightening),
    )
    return expect_type("the answer", context.optimizer.optimize(problem), Candidate)


def _solved_point(context: Context, found: Candidate) -> OperatingPoint:
    expect(found.status == "solved", f"the status is '{found.status}', not 'solved'")
    point = expect_type("`point`", found.point, OperatingPoint)
    rest = context.model.steady_states.at(point.decisions)
    expect_close("`point.states`, the rest at its decisions,", point.states, rest.states, 1e-5)
    expect_close("`point.objective`", point.objective, rest.objective, 1e-5)
    count = len(context.model.layout.constraints)
    expect(len(found.worst_cases) == count, f"`worst_cases` needs {count}, one for each constraint")
    return point


def _highest(
    subject: Subject, study: plants.Tables, best: float, tightening: float = 0.0, prices: Any = None
) -> None:
    """The one decision is safe up to `best`, where the first limit binds."""
    context = subject.context(study)
    found = _optimize(context, tightening)
    u = _solved_point(context, found).decisions[0]
    expect(u <= best + _UNSAFE, f"its point u = {u:.7g} is unsafe: the limit is met at {best:.7g}")
    expect(u >= best - _TOLERANCE, f"its point u = {u:.7g} is not the best: {best:.7g} is safe")
    excess = found.worst_cases[0].excess
    expect_close("the binding limit's worst excess", excess, -tightening, _TOLERANCE)
    if prices is not None and found.prices is not None:
        expect_close("`prices`", found.prices, prices, 0.02)


def _two_decisions(subject: Subject) -> None:
    study = plants.lag(
        "u + v + w - x",
        decisions={"u": {"min": 0, "max": 5}, "v": {"min": 0, "max": 0.5}},
        constraints={"low": "x >= 2"},
        objective={"minimize": "3*u + v"},
    )
    context = subject.context(study)
    point = _solved_point(context, _optimize(context))
    is_safe = point.decisions.sum() >= 2.2 - _UNSAFE
    expect(is_safe, f"its point {words(point.decisions)} is unsafe: u + v must be at least 2.2")
    expect_close("the best point", point.decisions, [1.7, 0.5], _TOLERANCE)


def _infeasible(subject: Subject, study: plants.Tables) -> None:
    band = {"high": "x <= 1.15", "low": "x >= 0.85"}
    status = _optimize(subject.context(plants.changed(study, constraints=band))).status
    expect(status == "infeasible", f"the status is '{status}', and must be 'infeasible'")


def _out_of_time(subject: Subject) -> None:
    context = subject.context(plants.LOOP)
    context._run.started -= 2 * context.seconds_left()
    try:
        status = _optimize(context).status
    except TimeLimitError:
        raise Wrong("catch TimeLimitError, and give the best so far as 'limit'") from None
    expect(status == "limit", f"with no time left the status is '{status}', and must be 'limit'")


def _least_time(
    subject: Subject, plant: plants.Tables, setpoint: float, time: float | None
) -> None:
    """The question's records belong to the method, so it is put through a whole study."""
    model = {**plant, "inputs": {"u": {"min": -1, "max": 1}}, "outputs": {"x": {}}}
    settings = {"kind": "min_time", "setpoints": [{"x": setpoint}], "max_steps": 30}
    context = subject.context({"study": settings, "model": model})
    optimize, answers = context.optimizer.optimize, []

    def watched(problem: Any) -> Any:
        answers.append(optimize(problem))
        return answers[-1]

    # A method may mend a wrong plan, so the optimizer's own answer is judged too.
    vars(context.optimizer)["optimize"] = watched
    answer = context._run.method(context).run()
    if time is not None and answers and answers[0].plans:
        planned = answers[0].plans[0].steps * plant["sample_time"]
        expect_close("the time of its plan", planned, time, 1e-9)
    status = "infeasible" if time is None else "solved"
    said = f" ({answer.message.rstrip('.')})" if answer.message else ""
    expect(answer.status == status, f"the study ends as '{answer.status}', not '{status}'{said}")
    if time is not None:
        expect_close("the least time", answer.values["index"], time, 1e-9)
