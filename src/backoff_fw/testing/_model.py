"""Checks of a Model. The kit has plants in the built-in formats; any other brings its own."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import suggest
from backoff_fw._models.derived import DerivedModel
from backoff_fw._models.layout import Layout
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values
from backoff_fw._study.schema import TableReader, field_types
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import (
    Checks,
    NotCheckedError,
    expect,
    expect_close,
    expect_type,
    words,
)
from backoff_fw.testing._subject import Subject

_TOLERANCE = 1e-6

_ODE = plants.lag(
    "u + w - x*z",
    unknowns={"z": {"guess": 1, "equation": "z == x^2"}},
    constraints={"high": "x <= 2", "low": "z >= 0.5"},
    objective={"minimize": "3*u - x"},
)["model"]
_ODE_VALUES = {
    "at": {"x": 3, "z": 9, "u": 2, "w": 0.5},
    "dynamics": {"x": -24.5},
    "residuals": {"z": 0},
    "excess": {"high": 1, "low": -8.5},
    "objective": 3,
}
_STATE_SPACE = {key: value for key, value in plants.RINGING["model"].items() if key != "kind"}
_STATE_SPACE_VALUES = {
    "at": {"x": 3, "level": 1, "u": 2, "trim": -1, "w": 0.1},
    "dynamics": {"x": 1.6, "level": 0.5},
    "excess": {"high": 1},
    "objective": 2,
}
_TRANSFER = {
    "sample_time": 1,
    "inputs": {"trim": {"min": -1, "max": 1}},
    "channels": {"y": {"trim": {"gain": 2, "lag": 3, "delay": 1.5}}},
}
_FORMATS: tuple[tuple[plants.Tables, Sequence[Mapping[str, Any]]], ...] = (
    (_ODE, [_ODE_VALUES]),
    (_STATE_SPACE, [_STATE_SPACE_VALUES]),
    (_TRANSFER, []),
)


def checks(subject: Subject) -> Checks:
    if issubclass(subject.part, DerivedModel):
        raise NotCheckedError("it is built from a whole [model]. Test it on a study of your own.")
    table, known = None, subject.known
    if subject.table is None and not known:
        table, known = next((f for f in _FORMATS if _reads(subject.part, f[0])), (None, []))
    options = TableReader().read(subject.part.Options, table, "") if table else subject.options

    def build() -> Model:
        model: Model = subject.part(options)
        return model

    yield "the equations fit the layout", lambda: check_form(build())
    yield "the derivatives are those of the values", lambda: _derivatives(build())
    yield "a steady state follows from the guesses", lambda: _steady_state(build())
    for values in known:
        yield f"the values at {values.get('at', 'the guesses')}", partial(_known, build, values)
    if table is _TRANSFER:
        yield "the step response of a lag with a dead time", lambda: _step_response(build())
    elif not any(v != {} for values in known for key, v in values.items() if key != "at"):
        raise NotCheckedError(
            "its form is right, but the kit cannot know what its equations should give. Add values "
            'worked out by hand, as in known=[{"at": {"level": 4}, "dynamics": {"level": -1}}].'
        )


def _reads(model: type[Model], table: Mapping[str, Any]) -> bool:
    if not table.keys() <= field_types(model.Options).keys():
        return False
    reader = TableReader()
    reader.read(model.Options, table, "")
    return not reader.mistakes


def _evaluate(model: Model, arguments: Any) -> Values:
    return Values(*(value.full().ravel() for value in model.equations(*arguments)))


def _near_guesses(layout: Layout) -> Symbols:
    """A point off any kink or symmetry that the guesses may lie on."""
    rng = np.random.default_rng(0)
    return Symbols(*(g + 1e-2 * rng.random(g.size) * (abs(g) + (g == 0)) for g in layout.guesses))


def check_form(model: Model) -> None:
    """What must hold for every model, also one that an approximator makes."""
    layout = expect_type("`layout`", model.layout, Layout)
    equations = expect_type("`equations`", model.equations, ca.Function)
    is_standard = (equations.n_in(), equations.n_out()) == (
        len(Symbols._fields),
        len(Values._fields),
    )
    expect(is_standard, "`equations` must come from `Symbols.of(layout).equations(...)`")
    sizes = [guess.size for guess in layout.guesses]
    sizes += [layout.states.size, layout.unknowns.size, len(layout.constraints), 1]
    found = [*map(equations.numel_in, range(6)), *map(equations.numel_out, range(5))]
    names = Symbols._fields + Values._fields
    for name, has, size in zip(names, found, [*sizes, layout.outputs.size], strict=True):
        expect(has == size, f"`{name}` of the equations has size {has}, and the layout says {size}")
    for name, values in _evaluate(model, layout.guesses)._asdict().items():
        expect(np.isfinite(values).all(), f"`{name}` is {words(values)} at the guesses")
    for role in (layout.decisions, layout.disturbances):
        for label in np.array(role.labels)[
            (role.nominal < role.lower) | (role.nominal > role.upper)
        ]:
            expect(False, f"the nominal value of {label} lies outside its range")
    expect(layout.sample_time or not layout.sampled, "a sampled model needs a `sample_time`")
    if model.matrices is not None:
        _matrices(model)


def _matrices(model: Model) -> None:
    m, (s, values) = model.matrices, model.symbolic()
    assert m is not None
    pairs = {
        "A": (values.dynamics, s.states),
        "B": (values.dynamics, s.inputs),
        "S": (values.dynamics, s.decisions),
        "E": (values.dynamics, s.disturbances),
        "C": (values.outputs, s.states),
    }
    for name, pair in pairs.items():
        slopes = ca.Function("slopes", list(s), [ca.jacobian(*pair)])(*model.layout.guesses).full()
        tolerance = _TOLERANCE * abs(slopes).max(initial=1)
        expect_close(f"`matrices.{name}`, by the equations,", getattr(m, name), slopes, tolerance)


def _derivatives(model: Model) -> None:
    """CasADi's own are exact, but a callback or an external function brings its own."""
    symbols, values = model.symbolic()
    at = _near_guesses(model.layout)
    for name, symbol in symbols._asdict().items():
        slopes = ca.Function("slopes", list(symbols), [ca.jacobian(ca.vertcat(*values), symbol)])
        here = getattr(at, name)
        step = 1e-6 * here * np.cos(np.arange(here.size))
        ahead, behind = (
            np.concatenate(_evaluate(model, at._replace(**{name: here + s}))) for s in (step, -step)
        )
        jacobian = slopes(*at).full()
        noise = 1e-3 * abs(jacobian) @ abs(step) + 1e-12 * (1 + abs(ahead))
        agree = abs(jacobian @ step - (ahead - behind) / 2) <= noise
        expect(agree.all(), f"the slopes by the {name} differ from finite differences")


def _steady_state(model: Model) -> None:
    model.steady_states.at(model.layout.decisions.nominal)


def _known(build: Callable[[], Model], known: Mapping[str, Any]) -> None:
    model = build()
    layout, at = model.layout, known.get("at", {})
    roles = [getattr(layout, role) for role in Symbols._fields[:-1]]
    _expect_names(known, ["at", *Values._fields])
    _expect_names(at, [name for role in roles for name in role.spans])
    given = [role.from_names({n: v for n, v in at.items() if n in role.spans}) for role in roles]
    values = _evaluate(model, [*given, np.concatenate(given[:2])])
    found: dict[str, Any] = {
        "dynamics": layout.states.by_name(values.dynamics),
        "residuals": layout.unknowns.by_name(values.residuals),
        "excess": dict(zip((c.name for c in layout.constraints), values.excess, strict=True)),
        "outputs": layout.outputs.by_name(values.outputs),
    }
    pairs: dict[str, tuple[Any, Any]] = {}
    for field in found.keys() & known.keys():
        _expect_names(known[field], list(found[field]))
        pairs |= {f"`{field}` of {n}": (found[field][n], v) for n, v in known[field].items()}
    if "objective" in known:
        pairs["`objective`"] = values.objective[0], known["objective"]
    for what, (value, right) in sorted(pairs.items()):
        expect_close(what, value, right, _TOLERANCE * (np.max(np.abs(right)) or 1))


def _expect_names(given: Mapping[str, Any], names: list[str]) -> None:
    for name in given:
        expect(
            name in names, f"`known` has '{name}', which is unknown. {suggest(name, names)[:-1]}"
        )


def _step_response(model: Model) -> None:
    time = np.arange(12)
    rest = model.steady_states.at(np.zeros(0))
    outputs = sampled_response(model, time.size, rest, inputs=np.ones(1)).outputs
    right = 2 * (1 - np.exp(-np.maximum(time - 1.5, 0) / 3))
    expect_close("the output", outputs[:, 0], right, _TOLERANCE, time)


def sampled_response(model: Model, samples: int, point: OperatingPoint, **held: Array) -> Values:
    """A sampled model's values from rest, a row for each sample, under `held` arguments."""
    at = Symbols(*model.layout.guesses)._replace(
        states=point.states, unknowns=point.unknowns, decisions=point.decisions, rest=point.rest
    )
    at, rows = at._replace(**held), []
    for _ in range(samples):
        rows.append(_evaluate(model, at))
        at = at._replace(states=rows[-1].dynamics)
    return Values(*map(np.array, zip(*rows, strict=True)))
