"""A JSON Schema of study files, from the same records that read them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from backoff_fw._models.derived import DerivedModel
from backoff_fw._plugins.interfaces import ROLES
from backoff_fw._plugins.registry import Registry, controller_tables
from backoff_fw._plugins.solver_choice import DEFAULT_SOLVERS
from backoff_fw._solvers.solver import SolverOptions
from backoff_fw._study.schema import alternatives, field_types, form_of, range_of
from backoff_fw._study.settings import TopLevel

_DRAFT = "http://json-schema.org/draft-07/schema#"  # The one that all editors know.
_SCALARS = {float: "number", int: "integer", bool: "boolean", str: "string"}
_RANGES = {"above": "exclusiveMinimum", "at_least": "minimum", "at_most": "maximum"}


def study_schema(registry: Registry) -> dict[str, Any]:
    """Covers the installed plugins."""
    methods = registry.methods
    controllers = controller_tables(registry)
    kinds = {method.kind: [m for m in methods if m.kind == method.kind] for method in methods}
    settings = {kind: _merged([_record(m.Settings) for m in own]) for kind, own in kinds.items()}
    for kind, own in kinds.items():
        settings[kind]["properties"]["method"]["enum"] = [method.name for method in own]
    tables = {
        "study": _by_key("kind", settings, default="backoff"),
        "model": _by_key("kind", _models(registry), default="ode"),
        "controller": _by_key("kind", {kind: _record(r) for kind, r in controllers.items()}),
        "plugins": _table({role: _part(_options(registry, role)) for role in ROLES}),
        "solvers": _table({name: _solver(registry, name) for name in DEFAULT_SOLVERS}),
    }
    schema = _record(TopLevel)
    properties = schema["properties"]
    for name, table in tables.items():
        properties[name] = {"description": properties[name]["description"], **table}
    return {"$schema": _DRAFT, "title": "backoff-fw study", **schema}


def _options(registry: Registry, role: str) -> dict[str, dict[str, Any]]:
    return {
        e.component.name: _record(e.component.Options) for e in registry.entries if e.role == role
    }


def _models(registry: Registry) -> dict[str, dict[str, Any]]:
    """A derived kind also has the keys of its base, any of which it may fill in itself."""
    tables = _options(registry, "model")
    for kind in (entry.component for entry in registry.entries):
        if issubclass(kind, DerivedModel) and kind.base in tables:
            tables[kind.name]["properties"] |= _optional(tables[kind.base]["properties"])
    return tables


def _optional(schema: Any) -> Any:
    if not isinstance(schema, dict):
        return schema
    return {key: _optional(inner) for key, inner in schema.items() if key != "required"}


def _table(properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _merged(tables: list[dict[str, Any]]) -> dict[str, Any]:
    return _table({key: value for table in tables for key, value in table["properties"].items()})


def _by_key(key: str, choices: dict[str, dict[str, Any]], default: str = "") -> dict[str, Any]:
    """A table whose other keys depend on one of them."""
    cases = [
        {
            "if": {
                "properties": {key: {"const": name}},
                "required": [] if name == default else [key],
            },
            "then": {**table, "properties": {**table["properties"], key: {"const": name}}},
        }
        for name, table in choices.items()
    ]
    schema = {"type": "object", "properties": {key: {"enum": list(choices)}}}
    return schema | ({"allOf": cases} if cases else {})


def _part(choices: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {"anyOf": [{"enum": list(choices)}, _by_key("name", choices)]}


def _solver(registry: Registry, problem_class: str) -> dict[str, Any]:
    """Any name may be right, as Pyomo finds solvers on request."""
    names = [
        entry.component.name
        for entry in registry.entries
        if problem_class in getattr(entry.component, "problem_classes", ())
    ]
    name = {"type": "string", "examples": names}
    options = _record(SolverOptions)["properties"]
    return {"anyOf": [name, {"type": "object", "properties": {"name": name, **options}}]}


def _record(record: type) -> dict[str, Any]:
    kinds, properties = field_types(record), {}
    for field in attrs.fields(record):
        entry = _type(kinds[field.name], {_RANGES[k]: v for k, v in range_of(field).items()})
        if isinstance(field.default, str | int | float):
            entry["default"] = field.default
        properties[field.name] = {"description": field.metadata.get("doc", ""), **entry}
    required = [field.name for field in attrs.fields(record) if field.default is attrs.NOTHING]
    return _table(properties) | ({"required": required} if required else {})


def _type(kind: Any, limits: Mapping[str, float]) -> dict[str, Any]:
    members = alternatives(kind)
    if len(members) > 1:
        return {"anyOf": [_type(member, limits) for member in members]}
    kind = members[0]
    form, inner = form_of(kind)
    if form == "expression":
        return {"type": ["string", "number"]}
    if form == "file":
        return {"type": "string"}
    if form == "matrix":
        return {"type": ["array", "string", "object"], "items": _type(tuple[float, ...], {})}
    if form == "choice":
        return {"enum": list(inner)}
    if form == "list":
        return {"type": "array", "items": _type(inner, limits)}
    if form == "table":
        return {"type": "object", "additionalProperties": _type(inner, limits)}
    if form == "record":
        return _record(kind)
    return {"type": _SCALARS[kind], **limits} if kind in _SCALARS else {}
