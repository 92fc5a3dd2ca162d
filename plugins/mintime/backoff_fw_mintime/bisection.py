"""The search over the final step. A plant at rest can stay there, so feasibility only grows."""

from __future__ import annotations

import math
from abc import abstractmethod

from backoff_fw.api import Context, Optimizer
from backoff_fw_mintime.collocation import RecoveryNlp
from backoff_fw_mintime.linear_program import RecoveryLp
from backoff_fw_mintime.program import RecoveryProgram, SolverStopped
from backoff_fw_mintime.records import MinTimeProblem, Recovery
from backoff_fw_mintime.scaled_system import ROUNDING

_FIRST_STRIDE = 4  # Few plants recover in fewer steps.
_AIMED_STRIDE = 16  # An aim is trusted this far, or as far as doubling would go.
_SHORT_TRIES = 6  # After these the least stride doubles, so that a creeping share costs few tries.
_AIMED_TRIES = 3  # If so many have not halved the bracket, bisection takes over.


class FinalStepOptimizer(Optimizer[MinTimeProblem, Recovery]):
    """Finds the final step in its own way, and then the plans of least effort for that step."""

    provides = frozenset({"min_time"})

    @abstractmethod
    def fewest_steps(self, problem: MinTimeProblem) -> int | None:
        """The first feasible step, or None if there is none by the problem's latest."""

    def optimize(self, problem: MinTimeProblem) -> Recovery:
        program = program_for(self.context, problem)
        try:
            steps = self.fewest_steps(problem) if program.first_possible <= problem.latest else None
            if steps is None:
                return Recovery("infeasible")
            return Recovery("solved", program.plans(steps))
        except SolverStopped as stop:
            return Recovery(stop.status, message=str(stop))


class Bisection(FinalStepOptimizer):
    """Minimum time by doubling and bisection, with an LP or an NLP for each number of steps."""

    name = "bisection"
    provides = frozenset({"min_time", "nonlinear_min_time", "delays"})

    def fewest_steps(self, problem: MinTimeProblem) -> int | None:
        program = program_for(self.context, problem)
        earliest = program.first_possible
        if len(problem.events) > 2:
            # Together the events take at least as long as each alone, which is far less work.
            for member in range(len(problem.events)):
                alone = program_for(self.context, problem.only([member]))
                if (steps := _search(alone, earliest)) is None:
                    return None
                earliest = steps
        return _search(program, earliest)


def program_for(context: Context, problem: MinTimeProblem) -> RecoveryProgram:
    """The LPs of a linear plant, or the NLPs of any other."""
    kind: type[RecoveryProgram] = RecoveryLp if problem.plant.is_linear else RecoveryNlp
    return kind.of(context, problem)


def _search(program: RecoveryProgram, earliest: int) -> int | None:
    """Doubling and bisection, with secant steps to a share of 1 while those are quicker."""
    latest, idle = program.problem.latest, len(program.problem.given)
    too_few, enough = earliest - 1, latest + 1
    steps = earliest if earliest > idle else idle + _FIRST_STRIDE
    below, widths = [(idle, 0.0)], [math.inf] * _AIMED_TRIES
    above = None
    while enough - too_few > 1:
        steps = min(max(steps, too_few + 1), enough - 1)
        attempt = program.attempt(steps)
        if attempt.feasible:
            enough, above = steps, (steps, attempt.share)
        else:
            too_few = steps
            below.append((steps, attempt.share))
        # Past 1 the share levels off at what can be held for good, so tries below aim better.
        aim = _crossing(*below[-2:]) if len(below) > 1 else None
        if above is None:
            farthest = steps + max(steps - idle, _FIRST_STRIDE if aim is None else _AIMED_STRIDE)
            nearest = steps + 2 ** max(len(below) - _SHORT_TRIES, 0)
            steps = max(min(aim or farthest, farthest), nearest)
            continue
        if aim is None or aim > enough:
            aim = _crossing(below[-1], above)
        widths.append(enough - too_few)
        quick = aim is not None and widths[-1] <= widths[-1 - _AIMED_TRIES] / 2
        steps = aim if aim and quick else (max(too_few, min(idle, enough)) + enough) // 2
    return enough if enough <= latest else None


def _crossing(before: tuple[int, float], last: tuple[int, float]) -> int | None:
    """Where the line through two tries reaches the whole event, if the share grows along it."""
    slope = (last[1] - before[1]) / ((last[0] - before[0]) or math.nan)
    return math.ceil(last[0] + (1 - last[1]) / slope) if slope > ROUNDING else None
