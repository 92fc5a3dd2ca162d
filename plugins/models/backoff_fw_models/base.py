"""What the built-in models share: parameters, definitions, constraints and the objective."""

from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Constraint,
    ExplicitModel,
    Layout,
    Mistake,
    Scope,
    StateSpace,
    UncertaintySet,
    Variables,
)
from backoff_fw_models.tables import MAX_VECTOR_SIZE, ModelTable, read_variables


class TableModel(ExplicitModel):
    """A model that a study's tables describe. A subclass calls `begin`, then `complete`.

    Until then it is no model yet, and `draft` holds the variables that have been read.
    """

    def __init__(self, options: ModelTable) -> None:
        self.options = options
        self.mistakes: list[Mistake] = []
        self.draft = Layout(
            decisions=read_variables("decisions", options.decisions, self.mistakes),
            inputs=read_variables("inputs", options.inputs, self.mistakes),
            disturbances=read_variables("disturbances", options.disturbances, self.mistakes),
            time_unit=options.time_unit,
            objective_unit=options.objective.unit if options.objective else "",
            worst_objective=bool(options.objective and options.objective.case == "worst"),
        )
        self.limited_states = Variables()
        """The states, with those of their limits that no output has taken over."""

    def begin(self, **layout: Any) -> Scope:
        """Fill in the rest of the variables, and return the scope that knows them."""
        self.draft = evolve(self.draft, **layout)
        scope = self._scope = Scope(self.draft, delays=not self.draft.sampled)
        scope.mistakes += self.mistakes
        for name, figures in self.options.parameters.items():
            key = f"model.parameters.{name}"
            if not 0 < np.size(figures) <= MAX_VECTOR_SIZE:
                scope.report(key, f"needs from 1 figure to the limit of {MAX_VECTOR_SIZE}.")
                figures = 1.0
            scope.bind(name, figures, key)
        return scope

    def complete(
        self, dynamics: Any, outputs: Any, residuals: Any = (), matrices: StateSpace | None = None
    ) -> None:
        """Add the constraints and the objective, and raise the mistakes found."""
        scope, options = self._scope, self.options
        rows = [
            row
            for name, text in options.constraints.items()
            for row in scope.inequalities(name, text, f"model.constraints.{name}")
        ]
        rows += self._limits(self.draft.outputs, outputs)
        rows += self._limits(self.limited_states, scope.symbols.states)
        objective, maximize = self._objective()
        disturbances = evolve(self.draft.disturbances, uncertainty=self._uncertainty())
        scope.finish()
        constraints = tuple(constraint for constraint, _ in rows)
        layout = evolve(
            self.draft,
            unknowns=scope.layout.unknowns,
            piecewise=scope.layout.piecewise,
            disturbances=disturbances,
            constraints=constraints,
            maximize=maximize,
        )
        equations = scope.symbols.equations(
            dynamics=dynamics,
            residuals=[*residuals, *scope.delay_residuals],
            excess=[excess for _, excess in rows],
            objective=objective,
            outputs=outputs,
        )
        super().__init__(layout, equations, matrices)
        self.options = options
        self.unused_parameters = frozenset(options.parameters.keys() - scope.used)
        self.keys_read = scope.keys_read

    def _limits(self, variables: Variables, values: Any) -> list[tuple[Constraint, Any]]:
        units = [variable.unit for variable in variables for _ in range(variable.size or 1)]
        rows = []
        for index, (label, unit) in enumerate(zip(variables.labels, units, strict=True)):
            low, high = float(variables.lower[index]), float(variables.upper[index])
            if np.isfinite(low):
                lower = Constraint(f"{label}.min", limit=low, is_upper=False, unit=unit)
                rows.append((lower, low - values[index]))
            if np.isfinite(high):
                upper = Constraint(f"{label}.max", limit=high, unit=unit)
                rows.append((upper, values[index] - high))
        return rows

    def _uncertainty(self) -> UncertaintySet | None:
        scope, names, rows = self._scope, [], []
        others = ca.vertcat(*scope.symbols._replace(disturbances=ca.SX(0, 1)))
        for name, text in self.options.uncertainty.items():
            key = f"model.uncertainty.{name}"
            own = [excess for _, excess in scope.inequalities(name, text, key)]
            if own and ca.depends_on(ca.vertcat(*own), others):
                advice = "A limit on the plant belongs in [model.constraints]."
                scope.report(key, f"may hold only disturbances and parameters. {advice}")
            elif scope.layout.piecewise_keys("jump") and not ca.vertcat(ca.SX(0), *own).is_smooth():
                advice = "For a choice of two sets write min(a, b) <= 0, and for both two keys."
                scope.report(key, f"holds a condition, whose jump no search can follow. {advice}")
            else:
                names += [name] * len(own)
                rows += own
        if not rows:
            return None
        excess = ca.Function("uncertainty", [scope.symbols.disturbances], [ca.vertcat(*rows)])
        return UncertaintySet(tuple(names), excess)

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
