"""The best steady state under the nominal disturbance, with no thought for safety."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.infeasibility import least_violation
from backoff_fw._backoff.nominal_program import EQUAL_COST, FEASIBLE, NominalProgram, no_optimum
from backoff_fw._backoff.regimes import Regime
from backoff_fw._backoff.resting_loops import within_reach
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._backoff.survey import Sample, Survey
from backoff_fw._errors import SimulationError, StudyError
from backoff_fw._models.choices import count_choices
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Candidate
from backoff_fw._summary import show

# The samples of a survey with few decisions, and with many: at first, and before giving up.
_FIRST_SAMPLES, _LAST_SAMPLES = (64, 8), (1024, 128)
_LEAST_STARTS, _MOST_STARTS = 3, 6  # Beside the guess. Each costs an NLP.
_MOST_REGIMES = 24  # Beside those of the starts. Each costs an NLP of its own.
_DISTINCT = 1e-4  # Of the cost's scale, or of its size: another optimum, and not a solver's error.


def nominal_optimum(context: Context, starts: Sequence[Array] = ()) -> Candidate:
    """The best of the local optima from `starts`, or from the guess and over the whole range.

    `infeasible` is proven, by an LP, only for an affine model.
    """
    search = NominalSearch(context)
    return search.best_from(starts) if len(starts) else search.best()


def warn_of_local_optima(context: Context, kind: str, objectives: Sequence[float]) -> None:
    values = ", ".join(show(objective, 5) for objective in objectives)
    context.warn(
        f"Different starts lead to different local optima, with the {kind} objectives {values}. "
        "The answer is the best that was found, and a better one may exist."
    )


class NominalSearch:
    """A multi-start. `optima` has one point for each value of the objective found, best first."""

    def __init__(self, context: Context) -> None:
        self._context, self._steady = context, context.model.steady_states
        if count_choices(context.model.layout.decisions) > 1:
            message = (
                "has integers, whose choices only `run` tries. Give each an equal min and max."
            )
            raise StudyError.at("model.decisions", message)
        context.progress("Finding the nominal optimum")
        try:
            self._programs = [
                NominalProgram(context, SteadyProgram(context.model, self._steady.start))
            ]
        except SimulationError as error:
            advice = (
                "Other guesses and decisions gave none either. Check that equation, or give "
                "guesses nearer to where the plant runs. A state that never rests needs `initial` "
                "in place of its `guess`."
            ) + " A loop may need more than its min and max allow." * bool(
                context.model.layout.loops
            )
            raise StudyError.at(error.key, f"{error}. {advice}") from None
        self.survey = Survey(context)
        self.optima: list[OperatingPoint] = []

    def best(self) -> Candidate:
        """From the guess and from the basins of a survey. A failure gets a finer survey."""
        found = self.best_from([self._steady.start, *self._starts(_FIRST_SAMPLES)])
        if found.point is None and self._context.model.is_affine:
            found = self._by_linear_program(found)
        elif found.point is None:
            again = self.best_from(self._starts(_LAST_SAMPLES))
            found = again if again.point or found.status == "infeasible" else found
        if found.point and self._context.model.layout.loops:
            found = self._with_set_points_in_reach()
        if found.point is None:
            self._programs[0].check_guess()
        elif len(self.optima) > 1:
            warn_of_local_optima(self._context, "nominal", [p.objective for p in self.optima])
        return found

    def best_from(self, starts: Iterable[Array]) -> Candidate:
        """The best optimum so far, or why there is none. Among equals the first wins."""
        found = list[Candidate]()
        for start in self._through_regimes(distinct(starts), found):
            found.append(self._from_start(start))
            if self._context.seconds_left() <= 0:
                break
        points, model = [c.point for c in found if c.point], self._context.model
        best = min(points, key=lambda point: model.layout.sense * point.objective, default=None)
        for point in points:  # One that a switch has only stopped on its way is no optimum.
            if point is best or not Regime(model, point.decisions).is_on_a_switch(point.decisions):
                self._add_optimum(point)
        if self.optima:
            return Candidate(status="solved", point=self.optima[0])
        return self._verdict(found)

    def violation(self, sample: Sample) -> float:
        """The largest scaled excess at rest, or zero."""
        return float(np.max(sample.excess / self._programs[0].scales, initial=0))

    def differ(self, one: float, other: float) -> bool:
        """Whether two values of the objective are clearly not the same."""
        scale = self._programs[-1].program.cost_scale
        return abs(one - other) > _DISTINCT * min(
            scale, max(abs(one), abs(other), _DISTINCT * scale)
        )

    def _with_set_points_in_reach(self) -> Candidate:
        """Search on from each optimum with a saturated loop, and end on set points that are met."""
        layout, optima = self._context.model.layout, self.optima
        starts = [within_reach(layout, point) for point in optima]
        optima[1:] = [p for p, again in zip(optima[1:], starts[1:], strict=True) if not again]
        self.best_from(chain(*starts))
        for edge in within_reach(layout, self.optima[0], 0):
            with suppress(SimulationError):
                point, sample = self._steady.at(edge), self.survey.sample(edge)
                is_feasible = self.violation(sample) <= FEASIBLE
                if is_feasible and not self.differ(point.objective, self.optima[0].objective):
                    self.optima[0] = point
        return Candidate(status="solved", point=self.optima[0])

    def _starts(self, samples: tuple[int, int]) -> list[Array]:
        survey = self.survey
        survey.extend(samples[0] if survey.is_dense else samples[1])
        ranked = sorted(survey.samples, key=lambda sample: (self.violation(sample), sample.cost))
        basins = [sample.decisions for sample in survey.basins(ranked)[:_MOST_STARTS]]
        others = [] if survey.is_dense else [sample.decisions for sample in survey.samples]
        return distinct([*basins, *others])[: max(len(basins), _LEAST_STARTS)]

    def _through_regimes(self, starts: list[Array], found: list[Candidate]) -> Iterator[Array]:
        """The starts, and then one in each regime that borders on where a search has ended."""
        yield from starts
        model, tried, most = self._context.model, list(starts), len(starts) + _MOST_REGIMES
        seen = [known.program.regime.sides for known in self._programs]
        for start, end in zip(tried, found, strict=False):  # Both grow on the way.
            end_at = end.point.decisions if end.point else start
            with suppress(SimulationError):
                for beyond in Regime(model, end_at).across(end_at):
                    with suppress(SimulationError):
                        if len(tried) < most and (sides := Regime(model, beyond).sides) not in seen:
                            seen.append(sides)
                            tried.append(beyond)
                            yield beyond

    def _from_start(self, start: Array) -> Candidate:
        """Once more from its end, if the plant has quite other sizes there than at the start."""
        try:
            first = self._program_at(start)
            found = first.from_start(start)
            if found.point and (second := self._program_at(found.point.decisions)) is not first:
                again = second.from_start(found.point.decisions)
                return again if again.point else found
        except SimulationError as error:
            return Candidate(status="failed", message=f"There is {error}.")
        return found

    def _program_at(self, decisions: Array) -> NominalProgram:
        """A solver derives each new NLP afresh, so one that is scaled well enough serves again."""
        program = SteadyProgram(self._context.model, decisions)
        for known in self._programs:
            if known.program._is_like(program):
                return known
        self._programs.append(NominalProgram(self._context, program))
        return self._programs[-1]

    def _add_optimum(self, point: OperatingPoint) -> None:
        sense, scale = self._context.model.layout.sense, self._programs[-1].program.cost_scale
        same = [p for p in self.optima if not self.differ(p.objective, point.objective)]
        if all(sense * (p.objective - point.objective) > EQUAL_COST * scale for p in same):
            others = [p for p in self.optima if p not in same]
            self.optima = sorted([*others, point], key=lambda p: sense * p.objective)

    def _verdict(self, found: list[Candidate]) -> Candidate:
        """A sample within the limits refutes `infeasible`: the failure is then the solver's."""
        conflicts = [candidate for candidate in found if candidate.status == "infeasible"]
        if conflicts and all(map(self.violation, self.survey.samples)):
            return conflicts[0]
        failures = [candidate for candidate in found if candidate.status != "infeasible"]
        return next(iter(failures), no_optimum("failed", "it found no point within the limits"))

    def _by_linear_program(self, found: Candidate) -> Candidate:
        """On an affine model an LP in the decisions alone settles what a local solver could not."""
        steady, start = self._steady, self._steady.start
        root, rest = steady.solve(start), self._context.model.layout.guesses[-1].size
        symbols, excess = [steady.variables, steady.decisions], steady.values.excess
        linear = Compiled(symbols, [excess, *(ca.jacobian(excess, s) for s in symbols)], (1, 2))
        at_start, by_root, by_decisions = linear(root, start)
        moves = steady.roots.jacobian(root, start)
        rows = np.column_stack([by_decisions + by_root @ moves, at_start])
        rows /= self._programs[0].scales[:, None]
        drifts = np.column_stack([moves[rest:], root[rest:]])
        least = least_violation(self._context, start, rows, drifts)
        if least.is_proven:
            return evolve(no_optimum("infeasible"), proven=found.status == "infeasible")
        return found if least.decisions is None else self.best_from([least.decisions])
