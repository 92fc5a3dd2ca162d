"""What every back-off method does around its parts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff import flexibility_index, result_keys, summary
from backoff_fw._backoff.certification import with_verdict
from backoff_fw._backoff.design_checks import design_mistakes
from backoff_fw._backoff.flexibility import SMALLEST_FACTOR, WHOLE, with_scaled_disturbances
from backoff_fw._backoff.motion_checks import motion_mistakes
from backoff_fw._backoff.narrowing import narrowing_values
from backoff_fw._backoff.noise.answer import NoisyBackoff
from backoff_fw._backoff.nominal import NominalSearch, nominal_optimum
from backoff_fw._backoff.other_motions import against_steps, hurried, look_at_signals
from backoff_fw._backoff.outer_loop import find_verified, has_surrogate, verify_decisions
from backoff_fw._backoff.recourse.optimizer import find_with_recourse
from backoff_fw._backoff.recourse.verification import verify_recourse
from backoff_fw._backoff.restarts import Found, with_restarts
from backoff_fw._backoff.restless_states import check_rest
from backoff_fw._backoff.verification import Verification, verify_steps
from backoff_fw._backoff.worst_objective import find_best_worst_case, with_worst_objective
from backoff_fw._backoff.year import year_of
from backoff_fw._errors import Mistake, StudyError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Answer, Method
from backoff_fw._plugins.model_use import note_unused_control
from backoff_fw._plugins.records import Candidate
from backoff_fw._study.settings import BackoffSettings
from backoff_fw._summary import Chart, Summary


class BackoffMethod(Method):
    """The nominal optimum, then a verified safe point, or the flexibility index without one.

    A subclass names its `parts`. One that holds against more than steps overrides `verify_point`.
    """

    kind = "backoff"
    Settings: ClassVar[type[BackoffSettings]] = BackoffSettings
    needs = frozenset({"backoff"})
    features_used: ClassVar[frozenset[str] | None] = frozenset(
        {"decisions", "objective", "disturbances", "constraints", "lp", "nlp"}
    )

    def check(self) -> None:
        context = self.context
        year_of(context)  # Warns before any work, if the objective's unit gives no year.
        if self._noisy:
            if found := list(self._noisy.mistakes()):
                raise StudyError(*found)
            return
        mistakes = list(design_mistakes(context))
        is_sampled = context.has("approximator") and not has_surrogate(context)
        if is_sampled and "continuous_model" in self.needs:
            message = (
                f"makes a sampled model, which '{self.name}' cannot use. Try method = \"mpc\"."
            )
            mistakes.append(Mistake("plugins.approximator", message))
        mistakes += motion_mistakes(context)
        if mistakes:
            raise StudyError(*mistakes)
        if has_surrogate(context):
            context.approximator.check_model()

    @cached_property
    def _noisy(self) -> NoisyBackoff | None:
        """What takes over where a disturbance is random."""
        if not self.context.model.layout.has_noise:
            return None
        is_own = type(self).verify_point is not BackoffMethod.verify_point
        if is_own or self.controllers or self.context.model.layout.sampled:
            message = 'has a controller or a check of its own, which motion = "random" would skip.'
            raise StudyError.at("study.method", f'{message} Use method = "direct".')
        return NoisyBackoff(self.context, type(self))

    def run(self) -> Answer:
        if self._noisy:
            return self._noisy.run()
        search = NominalSearch(self.context)
        check_rest(self.context)
        if self.context.model.layout.maximize is None:
            return flexibility_index.index_answer(self)
        nominal = search.best()
        if nominal.point is None:
            return self.answer(None, nominal, None)
        try:
            first = partial(self.find_from, nominal.point)
            candidate, check = self._best(self.context, search, first)
            if candidate.status == "infeasible":
                return self._without_safe_point(nominal.point, candidate)
        except TimeLimitError as error:
            candidate, check = Candidate(status="limit", message=str(error)), None
        answer = self.answer(nominal.point, candidate, check)
        wants_index = self.context.settings_as(BackoffSettings).flexibility
        if wants_index and answer.status == "solved" and check and check.point:
            return flexibility_index.beside_a_backoff(self, answer, check.point)
        return answer

    def find_from(self, nominal: OperatingPoint) -> tuple[Candidate, Verification | None]:
        """`find` for the study's own model. It starts at the nominal optimum."""
        return self.find(self.context, nominal.decisions)

    def find(self, context: Context, start: Array) -> tuple[Candidate, Verification | None]:
        """The best point of a context's model from `start`, with its check."""
        if context.model.layout.worst_objective:
            return find_best_worst_case(context, start, partial(BackoffMethod.find, self))
        if context.model.layout.has_recourse:
            return find_with_recourse(context, start)
        return find_verified(context, start, self.verify_point)

    def verify(self, decisions: Array) -> Verification:
        """Check given decisions on the true model, as `backoff-fw verify` does."""
        if self._noisy:
            return self._noisy.verify(decisions)
        check_rest(self.context)
        check = verify_decisions(self.context, decisions, self.verify_point)
        if self.context.model.layout.worst_objective:
            return with_worst_objective(self.context, check, self.find)
        return check

    def verify_point(
        self, context: Context, point: OperatingPoint, known: Sequence[Array], attempt: int
    ) -> Verification:
        """The check itself: under the `known` disturbances, and fresh ones for each `attempt`.

        A `SimulationError` that it lets pass fails the point.
        """
        is_the_check = type(self).verify_point is BackoffMethod.verify_point
        if is_the_check and context.model is self.context.model and not self.controllers:
            # Whatever else a subclass does, nothing moves the inputs in what decides on "safe".
            note_unused_control(context._run, context.model, ())
        verify = verify_recourse if context.model.layout.has_recourse else verify_steps
        return verify(context, point, known, attempt)

    def answer(
        self, nominal: OperatingPoint | None, candidate: Candidate, check: Verification | None
    ) -> Answer:
        """The keys of a back-off result. It is `solved` only with a check that passed."""
        if self._noisy:
            return self._noisy.answer(nominal, candidate, check)
        context, check = self.context, with_verdict(self.context, check)
        if candidate.status == "solved" and not (check and check.passed):
            candidate = evolve(candidate, status="failed", message="The point is not verified.")
        point = (check and check.point) or candidate.point
        sense = context.model.layout.sense
        if (
            nominal
            and point
            and check
            and check.passed
            and sense * (nominal.objective - point.objective) > 0
        ):
            # A safe point is a nominal one too, so the nominal optimum was only a local one.
            better = nominal_optimum(context, [point.decisions]).point or point
            nominal = min(better, point, key=lambda p: sense * p.objective)
        for warning in check.warnings if check else ():
            context.warn(warning)
        found = result_keys.backoff_values(context, nominal, candidate, check)
        is_priced = candidate.status == "solved" and found["cost"] is not None
        if check and is_priced and "narrowing" not in found:
            found["narrowing"] = narrowing_values(context, candidate, check, found["cost"])
        if type(self).verify_point is BackoffMethod.verify_point:
            if check and check.passed:
                found |= look_at_signals(context, check, candidate.prices)
            if nominal and candidate.status in ("solved", "infeasible"):
                start = point if point and check else nominal
                found |= against_steps(context, nominal, start.decisions, self.find)
        return Answer(candidate.status, found, candidate.message)

    def _best(self, context: Context, search: NominalSearch, first: Callable[[], Found]) -> Found:
        if type(self).verify_point is BackoffMethod.verify_point:  # The screening is by steps.
            return with_restarts(context, search, first, self.find)
        return first()

    def _without_safe_point(self, nominal: OperatingPoint, candidate: Candidate) -> Answer:
        context = self.context
        context.progress("No point is safe: finding the flexibility index")
        scaled = hurried(context).with_model(with_scaled_disturbances(context.model))
        widest, check = self.find(scaled, np.append(nominal.decisions, SMALLEST_FACTOR))
        if scaled.seconds_left() <= 0 < context.seconds_left() and not check:
            context.warn(
                "The flexibility index was slow to find, and is left out. With study.time_limit, "
                "it gets all of the time that is left."
            )
        if check and check.passed and check.point and check.point.decisions[-1] > WHOLE:
            # The whole range can be met after all, from another start.
            again, check_again = self.find(context, check.point.decisions[:-1])
            if again.status != "infeasible":
                return self.answer(nominal, again, check_again)
            # Posed this way, the problem has a verified point. That outweighs any proof.
            safe = self.verify(check.point.decisions[:-1])
            if safe.passed:
                context.warn("The point is safe, but it was not optimised: a better one may exist.")
                return self.answer(nominal, Candidate(status="solved"), safe)
            candidate = evolve(candidate, proven=False)
        answer = self.answer(nominal, candidate, None)
        for warning in check.warnings if check else ():
            context.warn(warning)
        extra = result_keys.flexibility_values(context.model.layout, widest, check)
        return evolve(answer, values={**answer.values, **extra})

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        return summary.summarize(result)

    @classmethod
    def charts(cls, result: Mapping[str, Any]) -> Sequence[Chart]:
        return summary.charts(result)
