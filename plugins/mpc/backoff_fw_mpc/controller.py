"""The MPC of a back-off, to be stepped with a user's own measurements."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from backoff_fw import Registry, Study, check, load_study
from backoff_fw.api import Array, SimulationError, SolverError, StudyError, Variables, suggest
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.predictive_law import PredictiveLaw


class Controller:
    """The constrained linear MPC that holds a study's plant at given decisions.

    It starts as if the plant were at rest there. What `[controller]` leaves open takes its
    default; `from_result` gives the tuning that a back-off found and verified.
    """

    def __init__(
        self,
        study: Study | str | PathLike[str],
        decisions: Mapping[str, Any],
        *,
        registry: Registry | None = None,
    ) -> None:
        study = study if isinstance(study, Study) else load_study(study)
        # A controller runs for as long as its plant does.
        study = study.with_values({"study.method": "mpc", "study.time_limit": None})
        context = check(study, registry=registry)
        self._layout = context.model.layout
        vector = _read(
            self._layout.decisions,
            decisions,
            "decision",
            np.full(self._layout.decisions.size, np.nan),
        )
        try:
            loop = LoopFactory(context).at(context.model.steady_states.at(vector))
        except SimulationError as error:
            raise StudyError.at(error.key or "model", f"{error}.") from None
        if not isinstance(loop.law, PredictiveLaw):
            raise StudyError.at(
                "controller.kind", "is not the MPC, the only one that this class steps."
            )
        self._law, self._table = loop.law, loop.table
        self.reset()

    @classmethod
    def from_result(
        cls,
        result: Mapping[str, Any],
        study: Study | str | PathLike[str] | None = None,
        *,
        registry: Registry | None = None,
    ) -> Controller:
        """The controller that a back-off verified. The result holds its study, so give `study`
        only if that has Python functions, or matrices in files."""
        if not (result.get("controller") and result.get("backoff")):
            raise StudyError.at("result", 'has no controller. Run a study with method = "mpc".')
        study = Study(result["provenance"]["study"]) if study is None else study
        study = study if isinstance(study, Study) else load_study(study)
        tuned = study.with_values({"controller": result["controller"]})
        return cls(tuned, result["backoff"]["decisions"], registry=registry)

    @property
    def tuning(self) -> dict[str, Any]:
        """The `[controller]` table that gives this very controller."""
        return self._table()

    @property
    def setpoints(self) -> dict[str, Any]:
        """The outputs at the operating point."""
        return self._layout.outputs.by_name(self._law.plant.system.outputs_at_rest)

    def reset(self) -> None:
        """Forget the past, as if the plant were at rest at the operating point."""
        self._state = None

    def step(
        self, measurements: Mapping[str, Any], setpoints: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The inputs to hold until the next sample, from the measured outputs as they arrive now.

        `setpoints` replace those of the operating point, for this sample. A name that is unknown
        or missing, or a value that is no number, raises `ValueError` and changes nothing.
        A QP that cannot be solved raises `SimulationError`, and changes nothing either.
        """
        outputs, rest = self._layout.outputs, self._law.plant.system.outputs_at_rest
        measured = self._law.estimator.measured
        seen = _read(outputs, measurements, "output", np.where(measured, np.nan, rest)) - rest
        wanted = _read(outputs, setpoints or {}, "output", rest) - rest
        try:
            inputs, self._state, _ = self._law.step(self._state, seen[None, measured], wanted[None])
        except SolverError as error:  # Programs written against 0.1.0 catch this one.
            raise SimulationError(str(error)) from error
        return self._layout.inputs.by_name(inputs[0])


def _read(variables: Variables, given: Mapping[str, Any], role: str, default: Array) -> Array:
    vector = default.copy()
    for name, value in given.items():
        if name not in variables.spans:
            raise ValueError(f"'{name}' is no {role}. {suggest(name, variables.spans)}")
        try:
            vector[variables.spans[name]] = value
        except (TypeError, ValueError):
            raise ValueError(f"The {role} {name} needs a number for each element.") from None
    if missing := [variables.labels[index] for index in np.flatnonzero(~np.isfinite(vector))]:
        raise ValueError(f"A finite value is needed for the {role} {', '.join(missing)}.")
    return vector
