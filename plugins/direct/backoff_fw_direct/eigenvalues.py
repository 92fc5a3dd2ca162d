"""Local stability, from the eigenvalues at an operating point."""

from functools import cached_property

import numpy as np

from backoff_fw.api import Algebra, Array, ClosedLoop, Stability, StabilityAnalyzer

ZERO_RATE = 1e-11  # Of the fastest mode: what rounding leaves of an integrator's zero.


def growth_rate(poles: Array) -> float:
    """The largest real part; exactly zero where rounding hides its sign."""
    rate = float(poles.real.max())
    return 0.0 if abs(rate) <= ZERO_RATE * abs(poles).max() else rate


class Eigenvalues(StabilityAnalyzer):
    """The eigenvalues of the plant's own equations, linearised at the operating point."""

    name = "eigenvalues"
    needs = frozenset({"continuous_model"})
    provides = frozenset({"delays"})

    def analyze(self, loop: ClosedLoop) -> Stability:
        layout = self.model.layout
        point = loop.point or self.model.steady_states.at(layout.decisions.nominal)
        if not point.states.size:
            return Stability("stable", "the model has no states")
        held = self._algebra.hold(point, layout.disturbances.nominal)
        jacobian = self._algebra.state_matrix(point.states, point.unknowns, held, sparse=True)
        rate = growth_rate(self._algebra.poles(point.states, point.unknowns, held, sparse=True))
        if rate > 0:
            how = " with its dead times" * bool(layout.dead_times.any())
            reason = f"the steady state is unstable{how} (an eigenvalue has real part {rate:.3g})"
            return Stability("unstable", reason, growth_rate=rate)
        if rate == 0 or not np.isfinite(abs(jacobian).max()):
            reason = (
                "no mode grows, but some do not decay, as with integrators or conserved amounts"
            )
            return Stability("no_instability_found", reason, growth_rate=rate)
        return Stability("stable", "every mode decays near this point", growth_rate=rate)

    @cached_property
    def _algebra(self) -> Algebra:
        return Algebra(self.model)
