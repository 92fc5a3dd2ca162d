"""Check a study against the registry, and set up its run. Nothing is solved here."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from backoff_fw._arrays import without_numerical_warnings
from backoff_fw._data.disturbances import with_data
from backoff_fw._data.keys import dotted_data_keys
from backoff_fw._errors import Mistake, StudyError, suggest
from backoff_fw._interrupts import passing_on_interrupts
from backoff_fw._models.derived import DerivedModel
from backoff_fw._models.model import Model
from backoff_fw._plugins.context import Choice, Context, Run
from backoff_fw._plugins.design_keys import check_design_keys
from backoff_fw._plugins.interfaces import ROLES, FeedbackController
from backoff_fw._plugins.method import Method
from backoff_fw._plugins.model_use import note_unused_model
from backoff_fw._plugins.native_code import check_equations, check_permission
from backoff_fw._plugins.progress import Progress
from backoff_fw._plugins.registry import Registry, controller_tables
from backoff_fw._plugins.solver_choice import choose_solvers
from backoff_fw._study.key_log import KeyLog
from backoff_fw._study.schema import TableReader, field_types
from backoff_fw._study.settings import TopLevel
from backoff_fw._study.study import STUDY_FORMAT, Study, changed_keys, located


@without_numerical_warnings()
def prepare(
    study: Study, registry: Registry, progress: Callable[[str], None] | None = None
) -> Context:
    """The context of a run, or a StudyError with all the study's mistakes."""
    with located(study), passing_on_interrupts():
        reader = TableReader(study.folder)
        study = with_data(study, reader.mistakes)
        top = reader.read(TopLevel, study.tables, "")
        log = reader.log = KeyLog(asked=dotted_data_keys(one["disturbance"] for one in study._data))
        if top.format > STUDY_FORMAT:
            raise StudyError.at(
                "format", f"{top.format} is newer than this backoff-fw. Upgrade it."
            )
        method = model = controller = settings = None
        parts: dict[str, Choice] = {}
        with _collecting(reader):
            method = registry.method(str(top.study.get("kind", "backoff")), top.study.get("method"))
            settings = reader.read(method.Settings, top.study, "study")
            parts = _choose_parts(method, top.plugins, registry, reader)
        if isinstance(study.tables.get("model"), Mapping):
            with _collecting(reader):
                model = _build_model(top.model, registry, reader)
        with _collecting(reader):
            controller = _read_controller(method, top.controller, registry, reader, parts)
        solvers = choose_solvers(top.solvers, registry, reader)
        if reader.mistakes or method is None or model is None or settings is None:
            raise StudyError(*reader.mistakes)
        watched = Progress(progress, model.layout) if progress is not None else None
        run = Run(study, registry, method, settings, controller, parts, solvers, log, watched)
        run.warnings += study._warnings
        context = Context(run, model)
        check_equations(run, model)
        _check_capabilities(method, model, parts)
        _check_changed_parameters(study, model)
        check_design_keys(run, model)
        with run.part_log.checking():
            context._method.check()
        if top.controller and controller is None:
            why = f"The method '{method.name}' reads no [controller]: its answer is without that."
            run.leave_out(["controller"], why)
        note_unused_model(run, model)
        return context


@contextmanager
def _collecting(reader: TableReader) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        # A key that already has a mistake holds a stand-in, and a table with a misspelt key
        # lacks the right one. What follows from either is noise.
        known = {mistake.key for mistake in reader.mistakes}
        known |= {m.key.rpartition(".")[0] for m in reader.mistakes if "unknown key" in m.message}
        reader.mistakes += [mistake for mistake in error.mistakes if mistake.key not in known]


def _without(table: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name != key}


def _build_model(table: Mapping[str, Any], registry: Registry, reader: TableReader) -> Model | None:
    kind: type[Model] = registry.part(Model, str(table.get("kind", "ode")), "model.kind")
    check_permission(kind, registry)
    if issubclass(kind, DerivedModel):
        return _derive_model(kind, _without(table, "kind"), registry, reader)
    before = len(reader.mistakes)
    options = reader.read(kind.Options, _without(table, "kind"), "model")
    try:
        return kind(options)
    except StudyError:
        raise
    except Exception:
        if len(reader.mistakes) == before:
            raise
        return None  # It stumbled over a stand-in, whose mistake is already reported.


def _derive_model(
    kind: type[DerivedModel], table: Mapping[str, Any], registry: Registry, reader: TableReader
) -> Model | None:
    def build(tables: Mapping[str, Any]) -> Model:
        if (model := _build_model({**tables, "kind": kind.base}, registry, reader)) is None:
            raise StudyError  # The reader has its mistakes.
        return model

    own, before = field_types(kind.Options), len(reader.mistakes)
    base: type[Model] = registry.part(Model, kind.base, "model.kind")
    known = {*own, *field_types(base.Options)}
    for key in sorted(table.keys() - known):
        reader.report(f"model.{key}", f"unknown key. {suggest(key, sorted(known))}")
    options = reader.read(kind.Options, {k: v for k, v in table.items() if k in own}, "model")
    if len(reader.mistakes) > before:
        return None
    return kind(options, {k: v for k, v in table.items() if k not in own}, reader.folder, build)


def _choose_parts(
    method: type[Method], table: Mapping[str, Any], registry: Registry, reader: TableReader
) -> dict[str, Choice]:
    parts = {}
    for role, given in {**method.parts, **table}.items():
        key = f"plugins.{role}"
        with _collecting(reader):
            if role not in ROLES:
                raise StudyError.at(key, f"unknown key. {suggest(role, ROLES)}")
            entry = given if isinstance(given, Mapping) else {"name": given}
            name = entry.get("name", method.parts.get(role))
            if not isinstance(name, str):
                raise StudyError.at(key, 'needs a name: "x", or { name = "x", ... }.')
            part = registry.part(ROLES[role], name, key)
            parts[role] = Choice(part, reader.read(part.Options, _without(entry, "name"), key))
    return parts


def _read_controller(
    method: type[Method] | None,
    table: Mapping[str, Any],
    registry: Registry,
    reader: TableReader,
    parts: dict[str, Choice],
) -> Any:
    """The method's controller. Another method's is checked too, so that `--set` can switch."""
    own = method.controllers if method else {}
    if not table and not own:
        return None
    choices = own or controller_tables(registry)
    kind = str(table.get("kind", next(iter(choices), ""))).casefold()
    # A method that takes the table of one FeedbackController takes any.
    of_parts = {entry.component.Options for entry in registry.entries if entry.role == "controller"}
    if of_parts & {*own.values()} and (kind not in own or own[kind] in of_parts):
        part: type[FeedbackController] = registry.part(FeedbackController, kind, "controller.kind")
        options = reader.read(part.Options, _without(table, "kind"), "controller")
        parts["controller"] = Choice(part, options)
        return options
    if kind not in choices:
        raise StudyError.at("controller.kind", f"'{kind}' is no choice. {suggest(kind, choices)}")
    controller = reader.read(choices[kind], _without(table, "kind"), "controller")
    return controller if own else None


def _check_capabilities(method: type[Method], model: Model, parts: Mapping[str, Choice]) -> None:
    provided = model.capabilities.union(*(choice.part.provides for choice in parts.values()))
    askers = {"study.method": (f"the method '{method.name}'", method.needs)} | {
        f"plugins.{role}" if role in ROLES else f"{role}.kind": (
            f"the {role} '{choice.part.name}'",
            choice.part.needs,
        )
        for role, choice in parts.items()
    }
    mistakes = []
    for key, (who, needs) in askers.items():
        if needs - provided:
            message = (
                f"{who} needs {', '.join(sorted(needs - provided))}, which neither the model "
                f"'{model.name}' nor another chosen part provides. Choose another method or part: "
                "`backoff-fw plugins` lists what each provides."
            )
            mistakes.append(Mistake(key, message))
            provided |= needs  # Once is enough.
    if mistakes:
        raise StudyError(*mistakes)


def _check_changed_parameters(study: Study, model: Model) -> None:
    """A misspelt `--set` would add a parameter that nothing reads, and silently change nothing."""
    added = [key for key in changed_keys(study) if key.startswith("model.parameters.")]
    for key in added:
        name = key.split(".")[2]
        if name in model.unused_parameters:
            others = set(study.tables["model"]["parameters"]) - {name}
            raise StudyError.at(key, f"no expression uses it. {suggest(name, sorted(others))}")
