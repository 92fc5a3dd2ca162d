"""What is wrong with the way a class declares itself, found before any study meets it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from backoff_fw._component import Component
from backoff_fw._models.model import Model
from backoff_fw._plugins.interfaces import ROLES, FeedbackController
from backoff_fw._plugins.method import MODEL_FEATURES, Method
from backoff_fw._solvers.problems import PROBLEM_CLASSES
from backoff_fw._solvers.solver import Solver, SolverOptions
from backoff_fw._study.schema import alternatives, field_types, form_of
from backoff_fw._study.settings import Settings

INTERFACES: dict[str, Any] = {
    "method": Method,
    "model": Model,
    **ROLES,
    "controller": FeedbackController,
    "solver": Solver,
}


def role_of(component: object) -> str:
    """The key of `INTERFACES` that a class fills, or a TypeError."""
    for role, interface in INTERFACES.items():
        if isinstance(component, type) and issubclass(component, interface):
            return role
    names = ", ".join(interface.__name__ for interface in INTERFACES.values())
    raise TypeError(f"{component!r} is no subclass of any of {names}. Give the class itself.")


def name_of(component: type[Component]) -> str:
    name = getattr(component, "name", None)
    return name if isinstance(name, str) else component.__name__


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def why_unavailable(component: type[Component]) -> str:
    """Why a class cannot run here, also where asking it fails. Empty if it can."""
    try:
        return str(component.unavailable() or "")
    except (Exception, SystemExit) as error:
        return f"its `unavailable` raised {describe_error(error)}"


def declaration_faults(component: type[Any]) -> list[str]:
    """Each fault as a sentence with its fix."""
    role = role_of(component)
    faults = []
    name = getattr(component, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"[\w.+-]+", name)):
        faults.append('It needs a class attribute `name` of one word, such as "my_part".')
    if inspect.isabstract(component):
        missing = ", ".join(f"`{method}`" for method in sorted(component.__abstractmethods__))
        faults.append(f"It lacks {missing}, which every {INTERFACES[role].__name__} must define.")
    faults += [
        f'`{attribute}` must be a set of words, such as frozenset({{"continuous_model"}}).'
        for attribute in ("needs", "provides")
        if not _is_set_of_words(getattr(component, attribute))
    ]
    if role == "method":
        faults += _method_faults(component)
    elif role == "solver":
        faults += _solver_faults(component)
    else:
        chosen_by = "kind" if role in ("model", "controller") else "name"
        faults += _table_faults("Options", component.Options, chosen_by)
    return faults


def _is_set_of_words(words: object) -> bool:
    # Single letters come from frozenset("word").
    return isinstance(words, set | frozenset) and all(
        isinstance(word, str) and len(word) > 1 for word in words
    )


def _method_faults(method: type[Method]) -> Iterator[str]:
    kind = getattr(method, "kind", None)
    if not (isinstance(kind, str) and kind == kind.strip().casefold()):
        yield 'It needs a class attribute `kind` in lower case, such as "backoff".'
    if not (isinstance(method.parts, Mapping) and set(method.parts) <= set(ROLES)):
        yield f"`parts` must map roles to names. The roles are {', '.join(ROLES)}."
    used, features = method.features_used, (*MODEL_FEATURES, *PROBLEM_CLASSES)
    if used is not None and not (_is_set_of_words(used) and used <= set(features)):
        yield f"`features_used` must be a set of some of {', '.join(features)}."
    yield from _table_faults("Settings", method.Settings, base=Settings)
    if not isinstance(method.controllers, Mapping):
        yield "`controllers` must map each kind of controller to an attrs class."
        return
    for kind, table in method.controllers.items():
        yield from _table_faults(f"controllers[{kind!r}]", table, "kind")


def _solver_faults(solver: type[Solver]) -> Iterator[str]:
    classes: Any = getattr(solver, "problem_classes", None)
    if not (_is_set_of_words(classes) and classes and classes <= set(PROBLEM_CLASSES)):
        yield f"`problem_classes` must be a set of some of {', '.join(PROBLEM_CLASSES)}."
    if not _is_set_of_words(solver.keeps_time_limit):
        yield "`keeps_time_limit` must be a set of problem classes."
    yield from _table_faults("Options", solver.Options, "name", base=SolverOptions)


def _table_faults(
    attribute: str, table: Any, reserved: str = "", base: type = object
) -> Iterator[str]:
    """`reserved` is the key with which a study chooses the class."""
    # A subclass without the decorator passes for an attrs class, and its own keys are lost.
    if not (isinstance(table, type) and attrs.has(table)) or (
        "__attrs_attrs__" not in vars(table) and inspect.get_annotations(table)
    ):
        yield (
            f"`{attribute}` is no attrs class. Decorate it with @attrs.frozen, and write each key "
            'as `key: type = option(default, doc="...")`.'
        )
        return
    if not issubclass(table, base):
        yield f"`{attribute}` must be a subclass of {base.__name__}."
    try:
        kinds = field_types(table)
    except Exception as error:
        yield f"`{attribute}` needs a type for each key, known at run time ({error!r})."
        return
    for field in attrs.fields(table):
        if field.name == reserved or field.alias != field.name or not field.init:
            yield f"A study cannot set the key `{field.name}` of `{attribute}`. Rename it."
        elif not _is_readable(kinds[field.name]):
            yield (
                f"The key `{field.name}` of `{attribute}` has the type {kinds[field.name]}, which "
                "a study cannot hold. Use tuple[X, ...] for a list and dict[str, X] for a table."
            )


def _is_readable(kind: Any) -> bool:
    """Whether `TableReader` can read a value of this type."""
    return all(
        _is_readable(inner) if form in ("list", "table") else form
        for form, inner in map(form_of, alternatives(kind))
    )
