"""Fixed implicit steps of many copies of a plant at once, each under noise of its own.

The rule is Radau IIA of order three (Hairer and Wanner, 1996, section IV.5). It takes stiff plants
and algebraic unknowns alike. An integrator that chooses its own steps would start anew at each
new value of the noise, and take a hundred times as long.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Indices, finite
from backoff_fw._backoff.noise.plant import NoisyPlant
from backoff_fw._control.sampled_plant import Batched
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.steady import OperatingPoint

STAGES = np.array([1 / 3, 1])
TABLEAU = np.array([[5, -1], [9, 3]]) / 12

_CHORD_STEPS = 5  # With the Jacobian at rest. Newton's steps follow, with each copy's own.
_TOLERANCE = 1e-3  # Of what a variable usually changes in a step.
_STALLED = 30  # Tolerances. With a larger residual, a short move shows only a wrong Jacobian.
_ROUNDING = 1e-13  # Of an equation's terms.
_MAX_HALVINGS = 20  # Of a step that Newton's method cannot take.
_MAX_EASED = 3  # Halvings that each ease the tolerance.
# By how much, and Newton's steps before each. Those cycle at a relay, whose chatter must pass.
_SMOOTH, _AT_SWITCHES = (2, 6), (7, 3)
_BLOCK, _SHORT = (
    8,
    200,
)  # Copies in one call of so short a function, whose call is most of its cost.
# Work is counted, not timed, so that no answer depends on the machine. About, in seconds:
_CALL, _INSTRUCTION, _NUMBER, _PYTHON_CALL = 6e-5, 2.5e-9, 2e-8, 5e-5


class OutOfWorkError(TimeLimitError):
    """A simulation would take more work than it is allowed."""


class Stepper:
    """A copy's row holds its states and unknowns. `work` is counted up, to at most `most_work`.

    What *drives* a step has a row for each stage: the random disturbances, and then what leaves
    each dead time from its past.
    """

    def __init__(self, plant: NoisyPlant) -> None:
        self._plant, layout = plant, plant.layout
        self._delays = layout.dead_times[layout.dead_times > 0]
        size, lines, count = layout.states.size, self._delays.size, plant.sources.size
        algebra = Algebra(plant.model, opened=True) if lines else plant.algebra
        stages = ca.SX.sym("stages", size + layout.unknowns.size, 2)
        drive, start = ca.SX.sym("drive", count + lines, 2), ca.SX.sym("start", size)
        step, decisions = ca.SX.sym("step"), ca.SX.sym("decisions", layout.decisions.size)
        rest, weights = ca.SX.sym("rest", stages.size1()), ca.SX.sym("weights", lines, 2)
        found = []
        for k in range(2):
            w = ca.SX(layout.disturbances.nominal)
            w[plant.sources.tolist()] = drive[:count, k]
            held = ca.vertcat(decisions, w, rest, drive[count:, k], weights[:, k])
            found.append(algebra.evaluate.function(stages[:size, k], stages[size:, k], held))
        rates = ca.horzcat(*(values[0] * ca.SX(1.0 * plant.live) for values in found))
        missed = stages[:size, :] - ca.repmat(start, 1, 2) - step * ca.mtimes(rates, TABLEAU.T)
        residual = ca.densify(ca.vertcat(missed[:, 0], found[0][1], missed[:, 1], found[1][1]))
        given = [ca.vec(stages), ca.vertcat(start, ca.vec(drive), step)]
        given += [ca.vertcat(decisions, rest, ca.vec(weights))]
        jacobian = ca.densify(ca.jacobian(residual, given[0]))
        signals = found[0][2][len(layout.constraints) :, 0]
        functions = [
            ca.Function("stages", given, values, {"cse": True})
            for values in ([residual], [jacobian.T], [ca.densify(ca.vertcat(found[1][2], signals))])
        ]
        self._blocks = [_BLOCK if f.n_instructions() < _SHORT else 1 for f in functions]
        self._functions = [
            Batched(f.map(block).expand() if block > 1 else f)
            for f, block in zip(functions, self._blocks, strict=True)
        ]
        self._ease, self._newton_steps = _AT_SWITCHES if plant.model._has_switches else _SMOOTH
        self._costs: list[float] = [
            _INSTRUCTION * f.n_instructions()
            + _NUMBER * f.numel_out()
            + _PYTHON_CALL * len(f.find_functions())
            for f in functions
        ]
        terms = sum(ca.mtimes(ca.fabs(ca.jacobian(residual, g)), ca.fabs(g)) for g in given)
        self._at_rest = Compiled(given, [jacobian, terms], matrices=(0,))
        self._is_rate = np.tile(np.arange(stages.size1()) < size, 2)
        self.work, self.most_work = 0.0, np.inf

    def step_work(self, copies: int) -> float:
        """About that of one step."""
        return 4 * (_CALL + copies * self._costs[0]) + _CALL + copies * self._costs[2]

    def start(self, point: OperatingPoint, step: float, copies: int) -> None:
        """Put each copy at rest."""
        self._point, self._step, self._taken = point, step, 0
        self.rows = np.tile(point.rest, (copies, 1))
        # A line is read between two stages of its past. One shorter than a step reads the present.
        ages = self._delays / step - STAGES[:, None]
        weights = np.maximum(-ages / STAGES[:, None], 0)
        whole, part = np.divmod(np.maximum(ages, 0), 1)
        nodes = 2 * whole + np.interp(part, [0, 2 / 3, 1], [0, 1, 2])
        self._ages, share = np.floor(nodes).astype(int), nodes % 1
        self._shares = np.array([1 - share, share])[..., None] * (1 - weights[..., None])
        signals = point.unknowns[self._plant.layout.dead_times > 0]
        self._past = np.tile(signals[:, None], (self._ages.max(initial=0) + 2, 1, copies))
        self._fixed = np.tile(
            np.r_[point.decisions, point.rest, weights.ravel()], (copies + _BLOCK, 1)
        )
        nominal = self._plant.layout.disturbances.nominal[self._plant.sources]
        given = self._given(self.rows, self._drive(np.tile(nominal, (copies, 2, 1))), step)
        jacobian, terms = map(
            finite, self._at_rest(np.tile(point.rest, 2), given[0], self._fixed[0])
        )
        self._inverse = finite(_solve(jacobian[None], np.eye(len(jacobian))[None])[0])
        self._floors = _ROUNDING * np.array([abs(self._inverse) @ terms, terms]) + 1e-150
        self.rounding = self._floors[0, point.rest.size :]
        """Of each state and unknown."""

    def keep(self, copies: Indices) -> None:
        """Go on with these alone."""
        self.rows, self._past = self.rows[copies], self._past[..., copies]

    def advance(self, noise: Array) -> Array:
        """One step, under noise by copy, stage and source. Returns the excess at its end."""
        drive, limits = self._drive(noise), len(self._plant.layout.constraints)
        stages = self._stages(self.rows, drive, 0)
        read = self._call(2, stages, self._given(self.rows, drive, self._step))[:, 0]
        self.rows = stages[:, self.rows.shape[1] :]
        if not np.isfinite(read).all():
            copy = np.argmin(np.isfinite(read).all(axis=1))
            raise self._failure(stages[copy], drive[copy])
        last, first = np.hsplit(read[:, limits:], 2)
        self._taken += 1
        self._past[(2 * self._taken - np.arange(2)) % len(self._past)] = last.T, first.T
        return read[:, :limits]

    def _drive(self, noise: Array) -> Array:
        if not self._delays.size:
            return noise
        places = (2 * self._taken - np.array([self._ages, self._ages + 1])) % len(self._past)
        leaving = (self._past[places, np.arange(self._delays.size)] * self._shares).sum(axis=0)
        return np.concatenate([noise, leaving.transpose(2, 0, 1)], axis=2)

    def _given(self, rows: Array, drive: Array, step: float) -> Array:
        own = rows[:, : self._point.states.size], drive.reshape(len(rows), -1)
        return np.concatenate([*own, np.full((len(rows), 1), step)], axis=1)

    def _call(self, function: int, stages: Array, given: Array) -> Array:
        self.work += _CALL + len(stages) * self._costs[function]
        if self.work > self.most_work:
            raise OutOfWorkError
        count, block = len(stages), self._blocks[function]
        if count % block:
            padded = np.arange(count + -count % block) % count
            stages, given = stages[padded], given[padded]
        parts = stages, given, self._fixed[: len(stages)]
        found = self._functions[function](*(a.reshape(len(a) // block, -1) for a in parts))[0]
        return found.reshape(len(stages), -1, found.shape[2])[:count]

    def _stages(self, rows: Array, drive: Array, halvings: int) -> Array:
        """Both stages of each copy. One that does not converge takes two half steps."""
        start = np.tile(rows, 2)
        if not start.size:
            return start
        stages, given = start.copy(), self._given(rows, drive, self._step / 2**halvings)
        left, own = np.arange(len(rows)), stages
        for count in range(_CHORD_STEPS * bool(halvings), _CHORD_STEPS + self._newton_steps):
            if count == _CHORD_STEPS:
                own = start[left]
            residual = self._call(0, own, given)[:, 0]
            if count < _CHORD_STEPS:
                move = residual @ self._inverse.T
            else:
                move = _solve(finite(self._call(1, own, given)), residual[..., None])[..., 0]
            own = own - finite(move)
            if count < 2:
                change = np.full(len(own), _TOLERANCE / len(own)) @ abs(own - start)
                self._weights = 1 / (change + self._floors)
                self._weights[1] *= self._is_rate / _STALLED
            if count:
                miss = abs(move) @ self._weights[0] + abs(residual) @ self._weights[1]
                stages[left], is_open = own, ~(miss <= self._ease ** min(halvings, _MAX_EASED))
                left, own, given = left[is_open], own[is_open], given[is_open]
                if not left.size:
                    return stages
        if halvings == _MAX_HALVINGS:
            raise self._failure(own[0], drive[left[0]])
        early, late = drive[left, :1], drive[left, 1:]
        first, second = (
            early + (late - early) * (times[:, None] - STAGES[0]) / (1 - STAGES[0])
            for times in (STAGES / 2, (1 + STAGES) / 2)
        )
        inner, middle = np.hsplit(self._stages(rows[left], first, halvings + 1), 2)
        end = np.hsplit(self._stages(middle, second, halvings + 1), 2)[1]
        stages[left] = np.hstack([(inner + middle) / 2, end])
        return stages

    def _failure(self, stages: Array, drive: Array) -> SimulationError:
        """Of the stage at which an equation gives no number, if there is one."""
        plant, point, errors = self._plant, self._point, []
        for row, values in zip(np.split(stages, 2), drive, strict=True):
            w = plant.layout.disturbances.nominal.copy()
            w[plant.sources] = values[: plant.sources.size]
            states, unknowns = np.split(row, [point.states.size])
            time, cause = (self._taken + 1) * self._step, "the plant runs away or cannot be solved"
            errors.append(plant.algebra.failure(point, w, states, unknowns, time, cause))
        return max(errors, key=lambda error: error.left_domain)


def _solve(matrices: Array, columns: Array) -> Array:
    """NaN for a singular one."""
    try:
        return np.asarray(np.linalg.solve(matrices, columns), float)
    except np.linalg.LinAlgError:
        found, is_regular = np.full(columns.shape, np.nan), np.linalg.slogdet(matrices)[0] != 0
        found[is_regular] = np.linalg.solve(matrices[is_regular], columns[is_regular])
        return found
