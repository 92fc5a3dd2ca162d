"""Back-off under model predictive control, after Arbiza, Bandoni and Figueroa (2003)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

from attrs import evolve

from backoff_fw.api import (
    Answer,
    Array,
    BackoffMethod,
    Candidate,
    Chart,
    ClosedLoop,
    Context,
    OperatingPoint,
    SimulationError,
    StudyError,
    Summary,
    TimeLimitError,
    Verification,
    nominal_optimum,
)
from backoff_fw.control import Tuning
from backoff_fw_mpc import summary
from backoff_fw_mpc.gain_errors import counting_gain_errors, is_affine, with_gain_errors
from backoff_fw_mpc.loop import Loop, LoopFactory
from backoff_fw_mpc.policies import Policy, policies_at
from backoff_fw_mpc.study_checks import check_study
from backoff_fw_mpc.tuner import GAIN_ERRORS
from backoff_fw_mpc.verification import verify_loop
from backoff_fw_mpc.weights import MpcTable

_NOTABLE_LOSS = 0.05  # Of the cost of safety. The cushion alone may cost a few per cent.


class Mpc(BackoffMethod):
    """The best operating point that a constrained linear MPC holds, under any sequence."""

    name = "mpc"
    controllers: ClassVar[Mapping[str, type[Any]]] = {"mpc": MpcTable}
    parts: ClassVar[Mapping[str, str]] = {
        "approximator": "linearize",
        "simulator": "mpc_loop",
        "searcher": "sign_sequences",
        "optimizer": "mpc_backoff",
    }
    needs = frozenset({"backoff", "sequences", "sampled_approximation"})
    features_used = frozenset(
        {"decisions", "objective", "disturbances", "constraints", "inputs", "measurements"}
        | {"gain_errors", "flexibility", "delays", "lp", "qp", "nlp"}
    )

    def __init__(self, context: Context) -> None:
        super().__init__(context := counting_gain_errors(context))
        self._policies: dict[str, Policy] = {}
        self._last = context

    def check(self) -> None:
        super().check()
        context = self.context
        check_study(context)
        context.feedback.tuning_parameters()  # A controller refuses a table that misfits the model.
        if context.has("analyzer") and "predictive_loops" not in context.analyzer.provides:
            message = "cannot judge a predictive controller. Choose 'active_sets', or leave it out."
            raise StudyError.at("plugins.analyzer", message)

    def run(self) -> Answer:
        answer = super().run()
        self._warn_of_offset_cost(answer)
        return _with(answer, summary.policy_values(self._policies))

    def find_from(self, nominal: OperatingPoint) -> tuple[Candidate, Verification | None]:
        """The linear policies come first: they may prove that no point is safe, or give a start."""
        context, policies = self.context, self._policies
        context.progress("Solving the three policies on the linear model")
        policies.update(policies_at(context, nominal))
        if policies["foresight"].infeasible and is_affine(context.model):
            message = "Not even a controller that knows the future keeps the limits."
            is_exact = not context.model.layout.dead_times.any()
            return Candidate(status="infeasible", proven=is_exact, message=message), None
        for name in ("causal", "none", "foresight"):
            if (start := policies[name].decisions) is not None:
                with suppress(SimulationError):
                    nominal = context.model.steady_states.at(start)
                    break
        return super().find_from(nominal)

    def find(self, context: Context, start: Array) -> tuple[Candidate, Verification | None]:
        """The back-off and its flexibility index each start from the other's tuning."""
        if context is not self._last:
            context.tuning, self._last = Tuning(self._last.tuning.values), context
        return super().find(context, start)

    def verify_point(
        self, context: Context, point: OperatingPoint, known: Sequence[Array], attempt: int
    ) -> Verification:
        return verify_loop(context, point, known, attempt)

    def verify(self, decisions: Array) -> Verification:
        """Under the default tuning; if that fails, under the one that the back-off finds."""
        check = super().verify(decisions)
        if not check.passed and self.context.feedback.tuning_parameters():
            nominal = nominal_optimum(self.context).point
            if nominal and self.find_from(nominal)[0].point:
                return super().verify(decisions)
        return check

    def answer(
        self, nominal: OperatingPoint | None, candidate: Candidate, check: Verification | None
    ) -> Answer:
        answer = super().answer(nominal, candidate, check)
        point = (check and check.point) or candidate.point
        if point is None or candidate.status == "infeasible":
            return answer
        try:
            loop = LoopFactory(self.context).at(point)
        except SimulationError:
            return answer
        self._warn_of_gains(loop)
        answer = _with(answer, {"controller": loop.table(), "sample_time": loop.plant.sample_time})
        return self._with_stability(answer, loop) if self.context.has("analyzer") else answer

    @classmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        return summary.summarize(result, super().summarize(result))

    @classmethod
    def charts(cls, result: Mapping[str, Any]) -> Sequence[Chart]:
        return summary.charts(result, super().charts(result))

    def _warn_of_offset_cost(self, answer: Answer) -> None:
        table, is_solved = self.context.controller, answer.status == "solved"
        if not isinstance(table, MpcTable) or table.correction == 0:
            return
        if is_solved and answer.values["controller"]["correction"] == 0:
            self.context.warn(
                "No point was safe with an offset-free MPC, so this one has correction = 0. It "
                "keeps the limits, but a lasting disturbance leaves an offset from the set points."
            )
            return
        none, causal = (self._policies.get(name, Policy()).objective for name in ("none", "causal"))
        if is_solved and none is not None:
            loss = self.context.model.layout.sense * (answer.values["backoff"]["objective"] - none)
            falls_short = loss > _NOTABLE_LOSS * answer.values["cost"] + 1e-6 * abs(none)
        else:
            falls_short = answer.status == "infeasible" and causal is not None
        if falls_short:
            is_untried = is_solved or table.correction is not None
            self.context.warn(
                "The linear policies do better than this MPC. Their horizon may be too short for "
                "the plant to settle."
                + is_untried
                * " Or the offset-free correction is the cause, as it must meet a swing from one "
                "bound to the other: try controller.correction = 0."
            )

    def _warn_of_gains(self, loop: Loop) -> None:
        for gain in GAIN_ERRORS:
            if not loop.linear.is_stable(gain):
                self.context.warn(
                    f"The loop is unstable if the inputs have {gain:g} times the effect that the "
                    "model gives them."
                )

    def _with_stability(self, answer: Answer, loop: Loop) -> Answer:
        self.context.progress("Judging the loop's stability")
        question = ClosedLoop(point=loop.point, predictive=with_gain_errors(loop))
        if question.predictive is None:
            self.context.warn(
                "plugins.analyzer was not used: this controller solves no QP to judge."
            )
            return answer
        try:
            found = self.context.analyzer.analyze(question)
        except TimeLimitError as error:
            self.context.warn(f"Stability was not judged. {error}")
            return answer
        if found.verdict in ("unstable", "at_risk"):
            self.context.warn(f"The stability verdict is {found.verdict}.")
        stability = {"verdict": found.verdict, "reason": found.reason, **found.evidence}
        return _with(answer, {"stability": stability})


def _with(answer: Answer, values: Mapping[str, Any]) -> Answer:
    return evolve(answer, values={**answer.values, **values})
