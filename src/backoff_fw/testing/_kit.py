"""The one call: choose the checks for a class, run them all, and report."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from backoff_fw._errors import StudyError
from backoff_fw._plugins.declarations import (
    declaration_faults,
    describe_error,
    name_of,
    role_of,
    why_unavailable,
)
from backoff_fw._plugins.registry import Registry
from backoff_fw.testing import (
    _analyzer,
    _approximator,
    _controller,
    _model,
    _optimizer,
    _searcher,
    _set_searcher,
    _simulator,
    _solver,
)
from backoff_fw.testing._findings import Checks, ConformanceError, NotCheckedError, Wrong
from backoff_fw.testing._subject import Subject

_CHECKS = {
    "model": _model.checks,
    "approximator": _approximator.checks,
    "simulator": _simulator.checks,
    "searcher": lambda subject: chain(_searcher.checks(subject), _set_searcher.checks(subject)),
    "optimizer": _optimizer.checks,
    "analyzer": _analyzer.checks,
    "controller": _controller.checks,
    "solver": _solver.checks,
}


def check_plugin(
    part: type[Any],
    options: Mapping[str, Any] | None = None,
    *,
    known: Sequence[Mapping[str, Any]] = (),
    registry: Registry | None = None,
) -> list[str]:
    """Hold a class of any interface, or a solver back end, to known answers.

    Returns the titles of the checks, all passed. Raises `ConformanceError` with all that is
    wrong, or `NotCheckedError` if the kit cannot tell. The class need not be installed.

    `options` is its table in a study. A model with a table of its own also needs `known`: values
    worked out by hand, each as `{"at": {"level": 4}, "dynamics": {"level": -1}}`. Beside
    `dynamics` may stand `residuals`, `excess`, `outputs` and `objective`. `registry` holds any
    other parts that the class asks its context for.
    """
    __tracebackhide__ = True
    try:
        role = role_of(part)
    except TypeError as error:
        raise ConformanceError(str(error)) from None
    who = f"The {role} '{name_of(part)}'"
    if faults := declaration_faults(part):
        raise ConformanceError(_listed(f"{who} is declared wrongly:", faults))
    if reason := why_unavailable(part):
        raise NotCheckedError(f"{who} cannot run here: {reason}")
    if role not in _CHECKS:
        raise NotCheckedError(f"{who} is a choice of parts. Check each of those, and run a study.")
    if known and role != "model":
        raise TypeError("`known` is for models. The kit has its own answers for other parts.")
    if isinstance(known, Mapping):
        raise TypeError("`known` is a list of tables. Put this one in brackets.")
    subject = Subject(part, role, options, known, registry or Registry())
    return _run(who, _CHECKS[role](subject))


def _run(who: str, checks: Checks) -> list[str]:
    __tracebackhide__ = True
    passed, findings, unchecked = [], [], None
    try:
        for title, check in checks:
            try:
                check()
                passed.append(title)
            except NotCheckedError:
                raise
            except Wrong as finding:
                findings.append(f"{title}: {finding}.")
            except (Exception, SystemExit) as error:
                findings.append(f"{title}: {_raised(error)}")
    except NotCheckedError as error:
        unchecked = error
    if findings:
        count = f"{len(findings)} of {len(findings) + len(passed)}"
        raise ConformanceError(_listed(f"{who} fails {count} checks:", findings))
    if unchecked:
        raise NotCheckedError(f"{who} is not checked: {unchecked}")
    return passed


def _raised(error: BaseException) -> str:
    if isinstance(error, StudyError):
        return f"it was refused. {error}"
    # The last line outside the core and the libraries that it calls is most likely the part's.
    frames = traceback.extract_tb(error.__traceback__)
    others = {"backoff_fw", "numpy", "scipy", "casadi", "attr", "functools.py"}
    frame = next((f for f in frames[::-1] if not others & {*Path(f.filename).parts}), frames[-1])
    return f"{describe_error(error)} ({Path(frame.filename).name}, line {frame.lineno})"


def _listed(heading: str, findings: list[str]) -> str:
    return "\n- ".join([heading, *findings])
