"""The search over the final step. A plant at rest can stay there, so feasibility only grows."""

from __future__ import annotations

import math
from abc import abstractmethod

from attrs import evolve

from backoff_fw.api import Context, Optimizer
from backoff_fw_mintime.collocation import NonlinearProgram
from backoff_fw_mintime.linear_program import LinearProgram
from backoff_fw_mintime.program import Program, SolverStopped
from backoff_fw_mintime.records import MinTimeProblem, Recovery


class FinalStepOptimizer(Optimizer[MinTimeProblem, Recovery]):
    """Finds the final step in its own way, and then the plans of least effort for that step."""

    provides = frozenset({"min_time"})

    @abstractmethod
    def fewest_steps(self, program: Program) -> int | None:
        """The first feasible step, or None if there is none by the problem's latest."""

    def optimize(self, problem: MinTimeProblem) -> Recovery:
        program = program_for(self.context, problem)
        try:
            steps = self.fewest_steps(program) if program.first_possible <= problem.latest else None
            if steps is None:
                return Recovery("infeasible")
            return Recovery("solved", program.plans(steps))
        except SolverStopped as stop:
            return Recovery(stop.status, message=str(stop))


class Bisection(FinalStepOptimizer):
    """Minimum time by doubling and bisection, with an LP or an NLP for each number of steps."""

    name = "bisection"
    provides = frozenset({"min_time", "nonlinear_min_time"})

    def fewest_steps(self, program: Program) -> int | None:
        problem = program.problem
        if len(problem.events) > 1:
            # Together the events take at least as long as each alone, which is far less work.
            for member in range(len(problem.events)):
                alone = evolve(problem.only([member]), earliest=program.first_possible)
                if (steps := _search(program_for(self.context, alone))) is None:
                    return None
                program.first_possible = steps
        return _search(program)


def program_for(context: Context, problem: MinTimeProblem) -> Program:
    return (LinearProgram if problem.plant.is_linear else NonlinearProgram)(context, problem)


def _search(program: Program) -> int | None:
    """Bisection, which aims where the share would reach 1 for as long as that is quicker."""
    problem = program.problem
    idle = len(problem.given) if len(problem.given) <= problem.latest else 0
    too_few, enough = program.first_possible - 1, problem.latest + 1
    steps = program.first_possible if program.first_possible > idle else idle + 8
    tried, widths = [(idle, 0.0)], [math.inf] * 3
    while enough - too_few > 1:
        steps = min(max(steps, too_few + 1), enough - 1)
        attempt = program.attempt(steps)
        too_few, enough = (too_few, steps) if attempt.feasible else (steps, enough)
        tried.append((steps, attempt.share))
        crossing = _crossing(*tried[-2:])
        if enough > problem.latest:
            # The stride at least doubles, so a share that only creeps up costs few tries.
            farthest = idle + 8 + (2 if crossing is None else 4) * (steps - idle)
            steps = max(min(crossing or farthest, farthest), steps + 2 ** (len(tried) - 2))
        else:
            widths.append(enough - too_few)
            inside = crossing is not None and too_few <= crossing <= enough
            quick = widths[-1] <= widths[-4] / 2
            steps = crossing if crossing and inside and quick else (too_few + enough) // 2
    return enough if enough <= problem.latest else None


def _crossing(before: tuple[int, float], last: tuple[int, float]) -> int | None:
    """Where the line through two tries reaches the whole event, if the share grows along it."""
    slope = (last[1] - before[1]) / ((last[0] - before[0]) or math.nan)
    return math.ceil(last[0] + (1 - last[1]) / slope) if slope > 1e-9 else None
