"""A python-control system as a `[model]` table."""

from __future__ import annotations

import cmath
import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._control.discretization import zero_order_hold
from backoff_fw._errors import StudyError, suggest
from backoff_fw._importers.control_functions import Entries, ode_table
from backoff_fw._importers.hidden_modes import (
    ON_THE_CIRCLE,
    Realization,
    multiplicity,
    same_response,
    without_hidden_modes,
)
from backoff_fw._importers.names import cleaned, unused
from backoff_fw._importers.notices import warn

_MATRIX_OF_ROLE = {"inputs": "B", "decisions": "S", "disturbances": "E"}
_SAME_TIME = 1e-5  # A sample time may be typed with five digits.


def from_control(
    system: Any,
    *,
    sample_time: float | None = None,
    inputs: Entries | None = None,
    decisions: Entries | None = None,
    disturbances: Entries | None = None,
    outputs: Entries | None = None,
    states: Entries | None = None,
) -> dict[str, Any]:
    """The `state_space` table of a linear python-control system, or the `ode` table of an `nlsys`.

    Each input signal of the system is named in one of `inputs`, `decisions` and `disturbances`,
    with the keys that it has in a study; those left out are inputs without limits. In names,
    `u[0]` becomes `u_0`. A continuous linear system is sampled with a zero-order hold. Its
    realisation need not be minimal, but an unstable mode that is hidden from the signals is
    refused. A nonlinear system must be continuous, and `states` gives its guesses and limits.
    """
    import control

    is_linear = isinstance(system, control.StateSpace | control.TransferFunction)
    if not (is_linear or isinstance(system, control.NonlinearIOSystem)):
        raise StudyError.at("system", "must be a system from control.ss, tf or nlsys.")
    if not is_linear and system.nstates != 0 and system.isdtime(strict=True):
        advice = "Write it in continuous time, or use control.linearize on it."
        raise StudyError.at("system", f"is nonlinear and in discrete time. {advice}")
    if not is_linear and system.nstates is None:
        raise StudyError.at("system", "does not say how many states it has. Give nlsys `states`.")
    if is_linear and states is not None:
        raise StudyError.at("states", "is for a nonlinear system. Leave it out.")
    sources = _names(system.input_labels, system.ninputs, "inputs")
    results = _names(system.output_labels, system.noutputs, "outputs")
    for name in (name for name in results if name in sources):
        raise StudyError.at("system", f"has an input and an output called '{name}'. Rename one.")
    roles = _roles(sources, inputs=inputs, decisions=decisions, disturbances=disturbances)
    limits = _known(outputs, results, "outputs")
    if not is_linear:
        own = _names(system.state_labels, system.nstates, "states") if system.nstates != 0 else []
        guesses = _known(states, own, "states")
        ode = ode_table(system, sources, roles, _for_each(own, guesses), _for_each(results, limits))
        if sample_time is not None:
            ode["sample_time"] = _sample_time(system, sample_time)
        return ode
    sample_time = _sample_time(system, sample_time)
    table: dict[str, Any] = {"kind": "state_space", "sample_time": sample_time}
    if isinstance(system, control.StateSpace):
        plant, labels = _state_space(system, sample_time)
        direct = system.D
    else:
        plant, direct = _transfer_matrix(system, sample_time)
        labels = []
    if not plant.A.size:  # A table needs a state, even for a plain gain.
        plant = Realization(np.zeros((1, 1)), 0 * direct[:1], 0 * direct[:, :1])
    table |= {"A": plant.A, "C": plant.C, "input_output": True}
    for role, entries in roles.items():
        if entries:
            columns = [sources.index(name) for name in entries]
            table |= {role: entries, _MATRIX_OF_ROLE[role]: plant.B[:, columns]}
    if direct.any():
        table["D"] = direct[:, [sources.index(name) for role in roles.values() for name in role]]
    table["outputs"] = _for_each(results, limits)
    signals = [*sources, *results]
    for name in map(_name, labels):
        taken = table.setdefault("states", [])
        taken.append(unused(f"{name}_state" if name in signals else name, [*signals, *taken]))
    return table


def _sample_time(system: Any, given: Any) -> float:
    own = None if isinstance(system.dt, bool) else system.dt
    if given is None and not own:
        raise StudyError.at("sample_time", "is missing. Give a time above zero to sample at.")
    if given is not None and not (isinstance(given, Real) and 0 < float(given) < math.inf):
        raise StudyError.at("sample_time", f"is {given!r}. Give a time above zero to sample at.")
    if own and given and not math.isclose(own, given, rel_tol=_SAME_TIME):
        raise StudyError.at("sample_time", f"is not the system's own ({own:g}). Leave it out.")
    return float(own or given or 0)


def _sampled(system: Any, sample_time: float) -> Realization:
    A, B = system.A, system.B
    if not all(np.isfinite(matrix).all() for matrix in (A, B, system.C, system.D)):
        raise StudyError.at("system", "has a coefficient that is NaN or infinity. Mend it.")
    if A.size and not system.isdtime(strict=True):
        A, B = zero_order_hold(A, B, sample_time)
    if not (np.isfinite(A).all() and np.isfinite(B).all()):
        raise StudyError.at("sample_time", "is too long: the plant runs away in one sample.")
    return Realization(np.array(A), np.array(B), np.array(system.C))


def _state_space(system: Any, sample_time: float) -> tuple[Realization, list[str]]:
    """With the names of its states. Limits may be put on any that the user has named."""
    whole, labels = _sampled(system, sample_time), system.state_labels
    plant, lost = without_hidden_modes(whole)
    _name_hidden(lost, system, sample_time)
    is_unnamed = all(label.endswith("]") for label in labels)
    if lost and is_unnamed and same_response(whole, plant):
        return plant, []
    return whole, labels if len(labels) == system.nstates else []


def _transfer_matrix(system: Any, sample_time: float) -> tuple[Realization, Array]:
    """python-control needs Slycot to convert a transfer matrix, but not for one channel.

    Each channel then has its own copy of a shared pole. Copies that do not fade are merged.
    """
    import control
    from scipy.linalg import block_diag

    rows, columns = system.noutputs, system.ninputs
    try:
        with warnings.catch_warnings(action="ignore"):
            forms = [control.ss(system[i, j]) for i in range(rows) for j in range(columns)]
    except ValueError as error:
        raise StudyError.at("system", f"has no state-space form ({error}). Add a lag.") from None
    for form in forms:
        form.dt = system.dt
    channels = [_sampled(form, sample_time) for form in forms]
    A, B, C = (block_diag(*matrices) for matrices in zip(*channels, strict=True))
    gather, spread = np.kron(np.eye(rows), np.ones(columns)), np.tile(np.eye(columns), (rows, 1))
    whole = Realization(A, B @ spread, gather @ C)
    plant, lost = without_hidden_modes(whole)
    if lost and not same_response(whole, plant):
        advice = "Give it as a StateSpace, or in continuous time."
        raise StudyError.at("system", f"has poles that rounding cannot tell from zeros. {advice}")
    cancelled = [
        pole
        for pole in lost
        if max(multiplicity(pole, one.A) for one in channels) > multiplicity(pole, plant.A)
    ]
    _name_hidden(cancelled, system, sample_time)
    return plant, np.reshape([form.D for form in forms], (rows, columns))


def _name_hidden(poles: list[complex], system: Any, sample_time: float) -> None:
    """Refuse a hidden mode that grows, and warn of one that only never fades."""
    if not poles:
        return
    pole = max(poles, key=abs)
    grows = abs(pole) > 1 + ON_THE_CIRCLE
    letter, place = "z", pole
    if not system.isdtime(strict=True):
        letter, place = "s", cmath.log(pole) / sample_time
    # What is below the rounding of the sampled pole would only confuse.
    least = ON_THE_CIRCLE / (sample_time if letter == "s" else 1)
    words = f"{place.real if abs(place.real) > least else 0:.6g}"
    words += f" +/- {abs(place.imag):.6g}j" if abs(place.imag) > least else ""
    cause = f"at {letter} = {words} that no input moves or no output shows at the samples"
    advice = "If the plant has it, give it an input and an output. If not, remove it with minreal."
    if grows:
        raise StudyError.at("system", f"has a hidden unstable mode {cause}. {advice}")
    warn("system", f"has a hidden mode {cause}. It never fades, and may drift unseen. {advice}")


def _roles(sources: list[str], **given: Entries | None) -> dict[str, dict[str, Any]]:
    roles = {role: _known(entries, sources, role) for role, entries in given.items()}
    for name in sources:
        found = [role for role, entries in roles.items() if name in entries]
        if len(found) > 1:
            raise StudyError.at(f"{found[1]}.{name}", f"is also among the {found[0]}. Keep one.")
        if not found:
            roles["inputs"][name] = {}
    return roles


def _for_each(names: list[str], entries: Entries) -> Entries:
    return {name: entries.get(name, {}) for name in names}


def _name(label: str) -> str:
    return cleaned(cleaned(label).strip("_"))


def _names(labels: list[str], count: int, side: str) -> list[str]:
    names = [_name(label) for label in labels]
    if not 0 < len(set(names) - {""}) == count:
        message = f"needs {side} whose names differ in their letters or digits, not {labels}."
        raise StudyError.at("system", f"{message} Rename them.")
    return names


def _known(entries: Entries | None, names: list[str], role: str) -> dict[str, Any]:
    if not isinstance(entries, Mapping | None):
        raise StudyError.at(role, 'must be a dict by name, as in {"valve": {"min": -1, "max": 1}}.')
    found: dict[str, Any] = {}
    for label, entry in (entries or {}).items():
        name = _name(str(label))
        key = f"{role}.{name}"
        if name not in names:
            raise StudyError.at(key, f"is no signal of the system. {suggest(name, names)}")
        if name in found:
            raise StudyError.at(key, f"is given a second time, as '{label}'. Keep one.")
        if not isinstance(entry, Mapping):
            raise StudyError.at(key, 'must be a dict of keys, as in {"min": -1, "max": 1}.')
        found[name] = dict(entry)
    return found
