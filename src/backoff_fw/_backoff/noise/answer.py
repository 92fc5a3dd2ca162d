"""A back-off under noise, from the study to the result's keys."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._backoff.claim import holds_against
from backoff_fw._backoff.narrowing import SHARE, as_values
from backoff_fw._backoff.noise.checks import noise_mistakes, with_a_range
from backoff_fw._backoff.noise.plant import NoisyPlant, NoStationaryShareError, score
from backoff_fw._backoff.noise.radau import OutOfWorkError
from backoff_fw._backoff.noise.runs import Runs
from backoff_fw._backoff.noise.search import NoiseSearch
from backoff_fw._backoff.noise.verification import NoiseVerifier, NoisyCheck
from backoff_fw._backoff.nominal import NominalSearch, nominal_optimum
from backoff_fw._backoff.restless_states import check_rest
from backoff_fw._backoff.result_keys import disturbance_values, point_values
from backoff_fw._backoff.verification import Verification
from backoff_fw._errors import Mistake, SimulationError, StudyError, TimeLimitError
from backoff_fw._models.layout import Layout
from backoff_fw._models.model import ExplicitModel
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Answer
from backoff_fw._plugins.records import Candidate
from backoff_fw._study.settings import BackoffSettings

if TYPE_CHECKING:
    from backoff_fw._backoff.method import BackoffMethod

_EXAMPLES = 3  # Limits of which a result keeps one run.
_NO_PROOF = "Not proven: there is no proof under random disturbances."


class NoisyBackoff:
    """What a back-off method does where a disturbance is random.

    On a linear plant the noise adds the same to each limit whatever the other disturbances do. So
    where some have a range, the method itself answers, with its limits tighter by that much.
    """

    def __init__(self, context: Context, kind: type[BackoffMethod]) -> None:
        self._context, self._kind, self._layout = context, kind, context.model.layout
        self._is_mixed = bool(with_a_range(self._layout))

    def mistakes(self) -> Iterator[Mistake]:
        yield from noise_mistakes(self._context)
        if self._layout.maximize is None:
            message = "is missing, and under noise there is no flexibility index. Give one."
            yield Mistake("model.objective", message)
            return
        try:
            self._without_noise(0.0).check()
        except StudyError as error:
            yield from (m for m in error.mistakes if self._is_mixed or m.key != "study.horizon")

    def run(self) -> Answer:
        context, search = self._context, NominalSearch(self._context)
        check_rest(context)
        nominal = search.best()
        if nominal.point is None:
            return self.answer(None, nominal, None)
        if self._is_mixed:
            return self._beside_ranges(nominal.point)
        candidate, check = self._search.find([point.decisions for point in search.optima])
        if candidate.status == "solved":
            candidate = evolve(candidate, details=self._narrowing(candidate, {}))
        return self.answer(nominal.point, candidate, check)

    def verify(self, decisions: Array) -> Verification:
        check_rest(self._context)
        if self._is_mixed:
            try:
                return self._tightened.verify(decisions)
            except SimulationError as error:
                return Verification(point=None, violation=np.inf, scenarios=0, failure=error)
        check = self._verifier.check(decisions, -1)
        if isinstance(check, NoisyCheck) and check.is_open:
            raise OutOfWorkError(f"No verdict: {check.failure}.")
        return check

    def answer(
        self, nominal: OperatingPoint | None, candidate: Candidate, check: Verification | None
    ) -> Answer:
        if self._is_mixed and check and check.point:
            return self._with_noise(self._tightened.answer(nominal, candidate, check), None)
        return self._with_noise(self._without_noise(0.0).answer(nominal, candidate, check), check)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self._context, NoisyPlant(self._context.model))

    @cached_property
    def _verifier(self) -> NoiseVerifier:
        return NoiseVerifier(self._context, self._runs)

    @cached_property
    def _search(self) -> NoiseSearch:
        return NoiseSearch(self._context, self._runs, self._verifier)

    @cached_property
    def _rises(self) -> Array:
        """On a linear plant: what the noise adds to each limit, at any decisions."""
        plant, steady = self._runs.plant, self._context.model.steady_states
        tangent = plant.tangent(steady.at(steady.balanced(steady.start)), plant.std)
        return score(1 - self._verifier.allowed) * tangent.deviations

    @cached_property
    def _tightened(self) -> BackoffMethod:
        return self._without_noise(self._rises)

    def _without_noise(self, rises: Array | float) -> BackoffMethod:
        """The method, on the model with the noise at its mean and with each limit tighter."""
        context, disturbances = self._context, self._layout.disturbances
        still = [
            evolve(w, lower=w.nominal, upper=w.nominal, motion=None, max_rate=np.inf)
            if w.motion == "random"
            else w
            for w in disturbances
        ]
        layout = evolve(self._layout, disturbances=evolve(disturbances, members=still))
        s, values = context.model.symbolic()
        equations = s.equations(**values._replace(excess=values.excess + rises)._asdict())
        if context.settings_as(BackoffSettings).prove:
            context = context._with_settings(prove=False)
        return self._kind(context.with_model(ExplicitModel(layout, equations)))

    def _beside_ranges(self, nominal: OperatingPoint) -> Answer:
        try:
            method = self._tightened
        except NoStationaryShareError as error:
            found = Candidate(status="infeasible", message=f"Cause: {error}.")
            return self.answer(nominal, found, None)
        if (start := nominal_optimum(method.context)).status == "infeasible":
            message = "The noise alone breaks a limit too often."
            return self.answer(nominal, evolve(start, message=message), None)
        answer = method.run()
        values = {**answer.values, "nominal": point_values(self._layout, nominal)}
        values["trajectories"] = [p for p in values["trajectories"] if p["point"] != "nominal"]
        steps: Any = values.get("against_steps")
        for point, own in ((values["backoff"], values), (steps, steps)):
            if point:
                own["cost"] = max(self._layout.sense * (point["objective"] - nominal.objective), 0)
        if (gains := (values.get("narrowing") or {}).get("gains")) is not None:
            prices = np.array([entry["price"] for entry in values["constraints"]])
            found = Candidate(status="solved", point=nominal, prices=prices)
            values |= self._narrowing(found, {e["disturbance"]: e["gain"] for e in gains})
        return self._with_noise(evolve(answer, values=values), None)

    def _narrowing(self, found: Candidate, others: dict[str, float]) -> dict[str, Any]:
        """The result's key, with the gains of the `others` that have a range."""
        assert found.point is not None and found.prices is not None
        why = "no limit with a price holds the point back"
        try:
            if found.prices.any() or not found.message:
                gains = self._search.gains(found.point, found.prices)
                return {"narrowing": as_values(others | gains)}
        except (SimulationError, TimeLimitError):
            why = "weaker noise could not be simulated in time"
        return {"narrowing": {"share": SHARE, "gains": None, "reason": why}}

    def _with_noise(self, answer: Answer, check: Verification | None) -> Answer:
        """An answer for the model without noise, with the shares and with what it holds against."""
        context, settings = self._context, self._context.settings_as(BackoffSettings)
        values = {**answer.values, "confidence": settings.confidence}
        values |= {"holds_against": holds_against(context)}
        values |= {"disturbances": disturbance_values(context)}
        if not self._is_mixed:
            values.pop("flexibility_index", None)
        entries, verification = values["constraints"], values["verification"]
        if self._is_mixed and entries and verification:
            decisions = self._layout.decisions.from_names(values["backoff"]["decisions"])
            means = -np.array([entry["margin"] for entry in entries]) - self._rises
            check = self._verifier.exact(context.model.steady_states.at(decisions), means, 0)
            verification["checked"] = [*verification["checked"], *check.checked]
        for entry in () if self._is_mixed else entries:
            entry |= {"time": None, "settled": False, "disturbance": {}}
        if isinstance(check, NoisyCheck):
            _add_shares(values, check)
            values["trajectories"] += () if self._is_mixed else _examples(self._layout, check)
        if settings.prove:
            context.warn(_NO_PROOF)
            (verification or {}).update(proven=False, proof=_NO_PROOF)
        return evolve(answer, values=values)


def _add_shares(values: dict[str, Any], check: NoisyCheck) -> None:
    entries, tally = values["constraints"], check.tally
    intervals = 1 - np.column_stack(tally.interval()[::-1]) if tally else [None] * len(entries)
    for entry, *own in zip(entries, check.shares, intervals, check.deviations, strict=True):
        entry |= dict(zip(("share", "share_interval", "deviation"), own, strict=True))
    values["verification"]["share_of_all"] = tally and 1 - tally.beyond_any


def _examples(layout: Layout, check: NoisyCheck) -> Iterator[dict[str, Any]]:
    """One run of the limits that are broken most often."""
    if check.example is None:
        return
    times, excess = check.example
    for row in [row for row in np.argsort(check.shares) if check.deviations[row]][:_EXAMPLES]:
        limit = layout.constraints[row]
        path = (limit.limit or 0.0) + excess[:, row] * (1 if limit.is_upper else -1)
        yield {"name": f"{limit.name} in one run", "time": times, "series": {limit.name: path}}
