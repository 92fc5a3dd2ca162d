"""A model's own equations as a controller meets them: one sample at a time, in many copies."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array
from backoff_fw._control.discretization import DelayLine
from backoff_fw._control.discretizer import Discretizer, with_leaving
from backoff_fw._control.history import NODES, TO_POWERS, Piece
from backoff_fw._interrupts import quietly
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols

_OnRows = Callable[..., list[Array]]

_MAX_STEPS = 100_000  # In one sample. Tight tolerances on a stiff plant pass SUNDIALS' default.
_NEWTON_STEPS = 50  # Far more than a root that exists needs.
_CONVERGED = 3e-5  # Of a signal, on a piece that is repeated: less than the grid's own error.


@frozen
class Integration:
    """How a continuous model is followed: it is looked at after each of some equal `intervals`.

    CVODES or IDAS keeps the tolerances. Without them, each interval is one classical Runge-Kutta
    step, which is far quicker, but suits neither a stiff model nor one with unknowns. Unless the
    model `is_stiff`, CVODES takes Adams's formulas, which keep the tolerances in fewer steps.

    With `delay` in the equations, the intervals are no longer, and fit the history's grid. That
    follows the plant's motions to about 1e-3 of a signal's swing, and `parts` makes it finer.
    """

    intervals: int
    relative_tolerance: float | None = None
    absolute_tolerance: float | None = None
    parts: int = 1
    is_stiff: bool = True


class Segment(NamedTuple):
    """Part of a sample in which no input switches. Arrays go by copy, then by instant.

    `shares` are the instants, as shares of the sample. `variables` are the states, then the
    unknowns. A sampled model has only the first instant.
    """

    shares: Array
    variables: Array
    excess: Array


class Sample(NamedTuple):
    """One sample, with the outputs just after its start and just before its end, and its end."""

    segments: list[Segment]
    first_outputs: Array
    last_outputs: Array
    state: Array


class SampledPlant:
    """The inputs are held over each sample, and arrive after their dead times.

    Its state has a row for each copy: the model's states, the past inputs of `line`, and the
    model's unknowns. From the first step on, the history of each `delay` follows; its size depends
    on the `Integration`, which must then stay the same.
    """

    def __init__(self, model: Model, sample_time: float) -> None:
        self._model, self.sample_time = model, sample_time
        self.line = DelayLine(model.layout.inputs.stack("delay"), sample_time)
        self._spans = [
            (*span, self.line.arriving(span[0])) for span in pairwise(self.line.switches)
        ]
        self._functions: dict[Integration, _OnRows] = {}
        self._discretizer = Discretizer(model, sample_time)
        self._lines = np.flatnonzero(model.layout.dead_times)

    def at_rest(self, point: OperatingPoint, copies: int = 1) -> Array:
        """The state at an operating point."""
        return np.tile(np.r_[point.states, np.zeros(self.line.size), point.unknowns], (copies, 1))

    def step(
        self,
        point: OperatingPoint,
        state: Array,
        inputs: Array,
        disturbances: Array,
        integration: Integration,
    ) -> Sample:
        """Follow each copy for one sample. From the first copy that fails on, rows may be NaN."""
        if self._lines.size:
            return self._step_with_history(point, state, inputs, disturbances, integration)
        function = self._function(integration)
        size, end = point.states.size, point.states.size + self.line.size
        variables = np.concatenate((state[:, :size], state[:, end:]), axis=1)
        line = np.concatenate((state[:, size:end], inputs), axis=1)
        fixed = np.concatenate((point.decisions, point.rest, [0]))[None].repeat(len(state), axis=0)
        segments, outputs = [], []
        for first, last, arriving in self._spans:
            fixed[:, -1] = (last - first) * self.sample_time
            held = np.concatenate((line[:, arriving], disturbances, fixed), axis=1)
            path, excess, ends, following = function(variables, held)
            shares = first + (last - first) / max(path.shape[1] - 1, 1) * np.arange(path.shape[1])
            segments.append(Segment(shares, path, excess))
            outputs.append(ends)
            variables = following[:, 0]
        parts = variables[:, :size], line[:, self.line.shift], variables[:, size:]
        return Sample(segments, outputs[0][:, 0], outputs[-1][:, 1], np.concatenate(parts, axis=1))

    def _step_with_history(
        self, point: OperatingPoint, state: Array, inputs: Array, steps: Array, how: Integration
    ) -> Sample:
        history, gaps = self._discretizer._history(point, how.parts), NODES.size - 1
        ends = np.cumsum([point.states.size, self.line.size, point.unknowns.size])
        x, earlier, unknowns, past = np.hsplit(state, ends)
        line, clock = np.hstack([earlier, inputs]), np.zeros((len(state), 1))
        fixed = np.hstack([steps, np.tile(np.r_[point.decisions, point.rest], (len(state), 1))])
        rows = np.cumsum([len(self._model.layout.constraints), point.unknowns.size])

        def advance(piece: Piece, start: Array, leaving: Array) -> tuple[Array, Array, Any]:
            first, length = piece.first, piece.last - piece.first
            stride = 2 ** math.ceil(math.log2(max(how.intervals * length / gaps, 1)))
            function = self._function(evolve(how, intervals=gaps * stride, parts=1))
            arriving = line[:, self.line.arriving(first + length / 2)]
            held = [leaving.reshape(len(x), -1), arriving, fixed, clock + length * self.sample_time]
            path, read, outputs, following = function(np.hstack([clock, start]), np.hstack(held))
            excess, unknowns, signals = np.split(read, rows, axis=2)
            variables = np.concatenate([path[..., 1 : 1 + ends[0]], unknowns], axis=2)
            segment = Segment(np.linspace(first, piece.last, path.shape[1]), variables, excess)
            return following[:, 0, 1:], signals[:, ::stride].swapaxes(1, 2), (segment, outputs)

        past, _, results, _ = history.follow(
            past if past.size else np.zeros((len(state), history.size)),
            np.hstack([x, np.delete(unknowns, self._lines, axis=1)]),
            advance,
            _CONVERGED / how.parts**2,
        )
        segments, outputs = zip(*results, strict=True)
        x, unknowns = np.hsplit(segments[-1].variables[:, -1], ends[:1])
        state = np.hstack([x, line[:, self.line.shift], unknowns, past])
        return Sample(list(segments), outputs[0][:, 0], outputs[-1][:, 1], state)

    def _function(self, integration: Integration) -> _OnRows:
        if not (function := self._functions.get(integration)):
            function = Batched(self._over_a_segment(integration))
            # A sampled model takes less time than comparing its copies does.
            is_quick = self._model.layout.sampled
            function = function if is_quick else partial(_once_for_equal_rows, function)
            self._functions[integration] = function
        return function

    @cached_property
    def _equations(self) -> Any:
        """`(states, unknowns, held) -> Values`. The last of `held` is the segment's duration.

        With lines, the states begin with the share of the segment that has passed, and `held` with
        what leaves the lines. The excess goes on with all unknowns and with what enters the lines.
        """
        s, duration = Symbols.of(self._model.layout), ca.SX.sym("duration")
        held = ca.vertcat(s.inputs, s.disturbances, s.decisions, s.rest, duration)
        if not self._lines.size:
            values = self._model.equations(*s)
            return ca.Function("equations", [s.states, s.unknowns, held], list(values))
        share, nodes = ca.SX.sym("share"), ca.SX.sym("leaving", NODES.size, self._lines.size)
        powers = ca.vertcat(*(share**power for power in range(NODES.size)))
        leaving = ca.mtimes(ca.mtimes(TO_POWERS, nodes).T, powers)
        values, unknowns, signals = with_leaving(self._model, s, leaving)
        others = np.flatnonzero(self._model.layout.dead_times == 0).tolist()
        values = values._replace(
            dynamics=ca.vertcat(1 / duration, values.dynamics),
            residuals=values.residuals[others, 0],
            excess=ca.vertcat(values.excess, unknowns, signals),
        )
        given = ca.vertcat(share, s.states), s.unknowns[others, 0], ca.vertcat(ca.vec(nodes), held)
        return ca.Function("equations", list(given), list(values))

    def _over_a_segment(self, integration: Integration) -> Any:
        """`(variables, held) -> (their path, the excess, the outputs at both ends, their end)`"""
        x, z, p = symbols = self._equations.sx_in()
        dynamics, residuals, excess, _, outputs = self._equations(*symbols)
        start, held = ca.MX.sym("start", x.numel() + z.numel()), ca.MX.sym("held", p.numel())

        def consistent(states: Any) -> Any:
            """Unknowns jump with the inputs, further than IDAS's own start can follow."""
            if not z.numel():
                return states
            is_final = self._model.layout.sampled  # Otherwise IDAS has the last word.
            options = {"max_iter": _NEWTON_STEPS, "error_on_fail": is_final, **_QUIET}
            system = {"x": z, "p": ca.vertcat(x, p), "g": residuals}
            solve = ca.rootfinder("unknowns", "newton", system, options)
            return ca.vertcat(states, solve(start[x.numel() :], ca.vertcat(states, held)))

        first, count = consistent(start[: x.numel()]), integration.intervals
        read = ca.Function("read", [ca.vertcat(x, z), p], [dynamics, excess, outputs])
        if self._model.layout.sampled:
            path, last = first, consistent(read(first, held)[0])
        elif integration.relative_tolerance is None:
            rule = ca.simpleRK(ca.Function("rates", [x, p], [dynamics]), 1, 4)
            path = ca.horzcat(first, rule.mapaccum(count)(first, held, held[-1] / count))
            last = path[:, -1]
        else:
            dae = {"x": x, "z": z, "p": p, "ode": p[-1] * dynamics, "alg": residuals}
            options: dict[str, Any] = {
                "reltol": integration.relative_tolerance,
                "abstol": integration.absolute_tolerance,
                "max_num_steps": _MAX_STEPS,
                "disable_internal_warnings": True,
                **_QUIET,
            }
            solver, grid = "idas" if z.numel() else "cvodes", np.linspace(0, 1, count + 1)
            if solver == "cvodes" and not integration.is_stiff:
                options["linear_multistep_method"] = "adams"
            x0, z0 = ca.vertsplit(first, [0, x.numel(), start.numel()])
            found = ca.integrator("segment", solver, dae, 0, grid, options)(x0=x0, z0=z0, p=held)
            path = ca.vertcat(found["xf"], found["zf"]) if z.numel() else found["xf"]
            last = path[:, -1]
        ends = ca.horzcat(read(first, held)[2], read(last, held)[2])
        results = [path, read.map(path.size2())(path, held)[1], ends, last]
        function = ca.Function("segment", [start, held], [ca.densify(r) for r in results])
        has_solver = z.numel() or not (
            self._model.layout.sampled or integration.relative_tolerance is None
        )
        return function if has_solver else function.expand(function.name(), {"cse": True})


_QUIET = {"show_eval_warnings": False}


def _once_for_equal_rows(function: _OnRows, *arguments: Array) -> list[Array]:
    """Sequences of a search often share their past, and so do the copies under them."""
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(row.tobytes(), i) for i, row in enumerate(np.hstack(arguments))]
    distinct = np.fromiter(seen.values(), np.intp)
    places = distinct.searchsorted(firsts)
    return [result[places] for result in function(*(part[distinct] for part in arguments))]


class Batched:
    """A CasADi function, called on each row of its arguments without converting them."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._shapes = [function.size_out(i)[::-1] for i in range(function.n_out())]
        # Plain expressions neither fail nor print, and take less time than silencing them does.
        self._silence = nullcontext if function.is_a("SXFunction") else quietly
        self._buffers: dict[int, Any] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        function, copies = self._function, len(arguments[0])
        if copies not in self._buffers:
            self._buffers[copies] = function.map(copies).buffer()
        buffer, trigger = self._buffers[copies]
        given = [np.ascontiguousarray(argument) for argument in arguments]
        results = [np.empty((copies, *shape)) for shape in self._shapes]
        for place, array in enumerate(given):
            buffer.set_arg(place, array.data)
        for place, array in enumerate(results):
            buffer.set_res(place, array.data)
        try:
            with self._silence():
                trigger()
            if not buffer.ret():
                return results
        except RuntimeError:
            pass
        # Find the first row that fails. Those after it are left as NaN, as failures are slow.
        for array in results:
            array.fill(np.nan)
        for part in (np.s_[: copies // 2], np.s_[copies // 2 :]) * (copies > 1):
            for array, found in zip(results, self(*(a[part] for a in given)), strict=True):
                array[part] = found
            if np.isnan(results[0][part]).any():
                break
        return results
