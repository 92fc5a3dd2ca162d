"""Models of rates and algebraic equations."""

import math

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Expression, Figures, Mistake, Scope, Variable, Variables, option
from backoff_fw_models.base import TableModel
from backoff_fw_models.closed_loops import close_loops
from backoff_fw_models.loops import LoopTable, PidLaw, loop_output, loop_variables
from backoff_fw_models.tables import ModelTable, Output, VariableTable, read_variables


@frozen
class State(VariableTable):
    rate: Expression = option(doc="Its derivative by time.")
    guess: Figures | None = option(None, doc="It starts at its steady value, near this.")
    initial: Figures | None = option(None, doc="It starts here, as a controller's integral does.")
    min: Figures | None = option(None, doc="A lower limit, which it must never pass.")
    max: Figures | None = option(None, doc="An upper limit, which it must never pass.")


@frozen
class Unknown(VariableTable):
    equation: Expression = option(doc='An equation that holds at every instant: "a == b".')
    guess: Figures = option(0.0, doc="Where the search for it starts.")


@frozen
class OdeOutput(Output):
    value: Expression | None = option(None, doc="What it is; by default what has its name.")


@frozen
class OdeTable(ModelTable):
    states: dict[str, State] = option({}, doc="What changes at a rate.")
    unknowns: dict[str, Unknown] = option({}, doc="What follows at once from an equation.")
    outputs: dict[str, OdeOutput] = option({}, doc="What is controlled; by default the states.")
    loops: dict[str, LoopTable] = option({}, doc="PID loops, each named after its output.")
    sample_time: float | None = option(None, above=0, doc="The time between an input's moves.")


class OdeModel(TableModel):
    """Differential and algebraic equations of index one, as expressions or Python functions."""

    name = "ode"
    Options = OdeTable

    def __init__(self, options: OdeTable) -> None:
        super().__init__(options)
        for name, state in options.states.items():
            if (state.guess is None) == (state.initial is None):
                message = "needs either `guess` (it starts at its steady value) or `initial`."
                self.mistakes.append(Mistake(f"model.states.{name}", message))
        states = read_variables("states", options.states, self.mistakes)
        unknowns = read_variables("unknowns", options.unknowns, self.mistakes)
        outputs = read_variables("outputs", options.outputs, self.mistakes)
        if not options.outputs:
            outputs = Variables(Variable(x.name, size=x.size, unit=x.unit) for x in states)
        states, outputs = self._share_limits(states, outputs)
        scope, laws = self._define(states, unknowns, outputs)
        rates = [
            scope.value(options.states[x.name].rate, f"model.states.{x.name}.rate", x.size or 1)
            for x in states
        ]
        residuals = [
            scope.residual(
                options.unknowns[z.name].equation, f"model.unknowns.{z.name}.equation", z.size or 1
            )
            for z in unknowns
        ]
        values = (
            [scope.value(y.name, f"model.outputs.{y.name}", y.size or 1) for y in outputs]
            if options.outputs
            else [scope.symbols.states[: states.size, :]]
        )
        rates += [rate for law in laws for rate in law.rates]
        residuals += [law.output - law.clipped for law in laws]
        for law in () if scope.mistakes else laws:
            for key, message in law.mistakes():
                scope.report(f"{law.key}.{key}", message)
        self.complete(rates, ca.vertcat(*values), residuals)
        if laws:
            self._layout, self._equations = close_loops(self, scope.symbols, laws)

    def _define(
        self, states: Variables, unknowns: Variables, outputs: Variables
    ) -> tuple[Scope, list[PidLaw]]:
        """The scope with every name. It is made again if a loop turns out to be a vector."""
        options, loops = self.options, self.options.loops
        valued = {n: o.value for n, o in options.outputs.items() if o.value not in (None, n)}
        sizes = {name: loop.size for name, loop in loops.items()}
        while True:
            more_states, more_unknowns = loop_variables(loops, sizes)
            scope = self.begin(
                states=Variables([*states, *more_states]),
                unknowns=Variables([*unknowns, *more_unknowns]),
                outputs=outputs,
                sample_time=options.sample_time,
            )
            for name in loops:
                scope.bind(name, loop_output(scope, name), f"model.loops.{name}")
            scope.define(
                {f"model.definitions.{n}": text for n, text in options.definitions.items()}
                | {f"model.outputs.{n}": text for n, text in valued.items() if text is not None}
            )
            laws = [PidLaw(scope, name, loop) for name, loop in loops.items()]
            wider = {law.name: law.widest for law in laws if law.widest > 1 and not sizes[law.name]}
            if not wider:
                return scope, laws
            sizes |= wider

    def _share_limits(self, states: Variables, outputs: Variables) -> tuple[Variables, Variables]:
        """A state's limits are no range for a solver. The output of its name, if any, gets them."""
        shared, limited = {y.name: y for y in outputs}, []
        bare = [evolve(x, lower=-math.inf, upper=math.inf) for x in states]
        for x, without in zip(states, bare, strict=True):
            y = shared.get(x.name)
            if y is None or (y.size or 1) != (x.size or 1):
                limited.append(x)
                continue
            limited.append(without)
            for key, side in (("min", "lower"), ("max", "upper")):
                own, other = getattr(x, side), getattr(y, side)
                if np.isinf(other).all():
                    y = shared[x.name] = evolve(y, **{side: own})
                elif np.isfinite(own).all() and np.any(np.not_equal(own, other)):
                    message = f"differs from model.outputs.{x.name}.{key}. Keep one of them."
                    self.mistakes.append(Mistake(f"model.states.{x.name}.{key}", message))
        self.limited_states = Variables(limited)
        return Variables(bare), Variables(shared.values())
