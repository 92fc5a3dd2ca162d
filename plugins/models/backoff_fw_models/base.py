"""What the built-in models share: parameters, definitions, constraints and the objective."""

from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import Constraint, Layout, Mistake, Model, Scope, StateSpace
from backoff_fw_models.tables import MAX_VECTOR_SIZE, ModelTable, read_variables


class TableModel(Model):
    """A model that a study's tables describe. A subclass calls `begin`, then `complete`."""

    _matrices: StateSpace | None = None

    def __init__(self, options: ModelTable) -> None:
        super().__init__(options)
        self.mistakes: list[Mistake] = []
        self._layout = Layout(
            decisions=read_variables("decisions", options.decisions, self.mistakes),
            inputs=read_variables("inputs", options.inputs, self.mistakes),
            disturbances=read_variables("disturbances", options.disturbances, self.mistakes),
            time_unit=options.time_unit,
        )

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def equations(self) -> Any:
        return self._equations

    @property
    def matrices(self) -> StateSpace | None:
        return self._matrices

    def begin(self, **layout: Any) -> Scope:
        """Fill in the rest of the variables, and return the scope that knows them."""
        self._layout = evolve(self._layout, **layout)
        scope = self._scope = Scope(self._layout)
        scope.mistakes += self.mistakes
        for name, figures in self.options.parameters.items():
            key = f"model.parameters.{name}"
            if not 0 < np.size(figures) <= MAX_VECTOR_SIZE:
                scope.report(key, f"needs from 1 figure to the limit of {MAX_VECTOR_SIZE}.")
                figures = 1.0
            scope.bind(name, figures, key)
        return scope

    def complete(self, dynamics: Any, outputs: Any, residuals: Any = ()) -> None:
        """Add the constraints and the objective, and raise the mistakes found."""
        scope = self._scope
        rows = [
            row
            for name, text in self.options.constraints.items()
            for row in scope.inequalities(name, text, f"model.constraints.{name}")
        ]
        rows += self._output_limits(outputs)
        objective, maximize = self._objective()
        scope.finish()
        constraints = tuple(constraint for constraint, _ in rows)
        self._layout = evolve(self._layout, constraints=constraints, maximize=maximize)
        self.unused_parameters = frozenset(self.options.parameters.keys() - scope.used)
        self._equations = scope.symbols.equations(
            dynamics=dynamics,
            residuals=residuals,
            excess=[excess for _, excess in rows],
            objective=objective,
            outputs=outputs,
        )

    def _output_limits(self, values: Any) -> list[tuple[Constraint, Any]]:
        outputs = self._layout.outputs
        units = [output.unit for output in outputs for _ in range(output.size or 1)]
        rows = []
        for index, (label, unit) in enumerate(zip(outputs.labels, units, strict=True)):
            low, high = float(outputs.lower[index]), float(outputs.upper[index])
            if np.isfinite(low):
                lower = Constraint(f"{label}.min", limit=low, is_upper=False, unit=unit)
                rows.append((lower, low - values[index]))
            if np.isfinite(high):
                rows.append(
                    (Constraint(f"{label}.max", limit=high, unit=unit), values[index] - high)
                )
        return rows

    def _objective(self) -> tuple[Any, bool | None]:
        table = self.options.objective
        if table is None:
            return ca.SX(0), None
        given = [sense for sense in ("minimize", "maximize") if getattr(table, sense) is not None]
        if len(given) != 1:
            self._scope.report("model.objective", "needs exactly one of minimize and maximize.")
            return ca.SX(0), None
        value = self._scope.value(getattr(table, given[0]), f"model.objective.{given[0]}", 1)
        return value, given[0] == "maximize"
