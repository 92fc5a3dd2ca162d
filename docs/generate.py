"""Write the reference pages and the JSON Schema from the code: `python docs/generate.py`."""

import inspect
import json
import re
import typing
from pathlib import Path

import attrs
import click

import backoff_fw
import backoff_fw.api
import backoff_fw.testing
import backoff_fw_mintime
import backoff_fw_mpc
from backoff_fw._cli.app import app
from backoff_fw._study.json_schema import study_schema
from backoff_fw._study.schema import field_types
from backoff_fw._study.settings import TopLevel

NOTICE = "<!-- Written by docs/generate.py. -->\n"


def cell(text):
    return str(text).replace("|", "\\|")


def inner_records(kind, suffix=""):
    """The tables that a key holds, with what leads to their keys."""
    if attrs.has(kind):
        yield suffix, kind
    for argument in typing.get_args(kind):
        named = typing.get_origin(kind) is dict
        yield from inner_records(argument, suffix + ".NAME" * named)


def key_rows(record, prefix=""):
    kinds = field_types(record)
    for field in attrs.fields(record):
        default, choices = field.default, ""
        if typing.get_origin(kinds[field.name]) is typing.Literal:
            choices = f" One of {', '.join(f'`{c}`' for c in typing.get_args(kinds[field.name]))}."
        shown = f"`{json.dumps(default)}`" if isinstance(default, str | int | float) else ""
        shown = "required" if default is attrs.NOTHING else shown
        yield f"| `{prefix}{field.name}` | {shown} | {cell(field.metadata['doc'])}{choices} |"
        for suffix, inner in inner_records(kinds[field.name]):
            yield from key_rows(inner, f"{prefix}{field.name}{suffix}.")


def key_tables(title, rows_by_owner):
    """The keys that all owners share, then each one's own."""
    owners = {name: list(rows) for name, rows in rows_by_owner.items()}
    shared = [row for row in next(iter(owners.values())) if all(row in r for r in owners.values())]
    lines = [f"\n## {title}"]
    for name, rows in {"": shared, **owners}.items():
        own = [row for row in rows if not name or row not in shared]
        if own:
            lines += [f"\n### {name}"] * bool(name)
            lines += ["\n| key | default | meaning |", "|---|---|---|", *own]
    return lines


def study_keys(registry):
    methods = registry.methods
    entries = [entry for entry in registry.entries if entry.role not in ("method", "solver")]
    tables = {
        "Top level": {"top": key_rows(TopLevel)},
        "`[study]`": {f'`kind = "{m.kind}"`': key_rows(m.Settings) for m in methods},
        "`[model]`": {
            f'`kind = "{e.component.name}"`': key_rows(e.component.Options)
            for e in entries
            if e.role == "model"
        },
        "`[controller]`": {
            f'`kind = "{kind}"`': key_rows(record)
            for method in methods
            for kind, record in method.controllers.items()
        },
        "`[plugins]`": {
            f'`{e.role} = {{ name = "{e.component.name}" }}`': key_rows(e.component.Options)
            for e in entries
            if e.role != "model"
        },
        "`[solvers]`: `lp`, `milp`, `qp`, `nlp`": {"all": key_rows(backoff_fw.api.SolverOptions)},
    }
    return ["# Study keys", *(line for pair in tables.items() for line in key_tables(*pair))]


def commands():
    lines, root = ["# Commands"], click.Context(app, info_name="backoff-fw", terminal_width=100)
    for name, command in app.commands.items():
        text = command.get_help(click.Context(command, root, info_name=name))
        lines += [f"\n## {name}\n", "```text", text, "```"]
    return lines


def signature(function):
    """Names and defaults. Types stand in the source, which ships with them."""
    bare = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in bare.parameters.values() if p.name != "self"
    ]
    text = str(bare.replace(parameters=parameters, return_annotation=bare.empty))
    return re.sub(r"=(?:<[^>]*>|NOTHING|\w+\((?:[^()]|\([^()]*\))*\))", "=...", text)


def describe(name, thing):
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return []
    takes_arguments = inspect.isfunction(thing) or inspect.isfunction(thing.__init__)
    lines = [f"\n### `{name}`\n"]
    if takes_arguments and not inspect.isabstract(thing):
        lines += ["```py", f"{name}{signature(thing)}", "```\n"]
    lines.append(inspect.cleandoc(thing.__doc__ or ""))
    members = vars(thing).items() if inspect.isclass(thing) else ()
    for member, _ in members:
        value = inspect.getattr_static(thing, member)
        is_method = inspect.isroutine(getattr(thing, member, None)) and callable(
            getattr(thing, member)
        )
        is_property = isinstance(value, property) or type(value).__name__ == "cached_property"
        if not member.startswith("_") and (is_method or is_property):
            call = signature(getattr(thing, member)) if is_method else ""
            summary = (inspect.getdoc(getattr(thing, member)) or "").split("\n\n")[0]
            lines.append(f"\n- `{member}{call}`{': ' * bool(summary)}{' '.join(summary.split())}")
    return lines


def python_names():
    lines = ["# Python"]
    for module in (
        backoff_fw,
        backoff_fw.api,
        backoff_fw.testing,
        backoff_fw_mpc,
        backoff_fw_mintime,
    ):
        names = getattr(module, "__all__", None) or [n for n in dir(module) if n[0] != "_"]
        lines += [f"\n## `{module.__name__}`\n", inspect.cleandoc(module.__doc__)]
        others = [name for name in names if not describe(name, getattr(module, name))]
        if others:
            lines.append(f"\nTypes and markers: {', '.join(f'`{name}`' for name in others)}.")
        for name in sorted(names, key=str.lower):
            lines += describe(name, getattr(module, name))
    return lines


def pages():
    registry = backoff_fw.Registry()
    written = {"study-keys": study_keys(registry), "commands": commands(), "python": python_names()}
    return {
        **{
            f"reference/{name}.md": NOTICE + "\n".join(lines) + "\n"
            for name, lines in written.items()
        },
        "study.schema.json": json.dumps(study_schema(registry)) + "\n",
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(__file__).parent / name).write_text(text, encoding="utf-8")
