"""Write the reference pages and the JSON Schema from the code: `python docs/generate.py`."""

import ast
import functools
import inspect
import itertools
import json
import math
import re
import typing
from pathlib import Path

import attrs
import click

import backoff_fw
import backoff_fw.api
import backoff_fw.control
import backoff_fw.testing
import backoff_fw_cpwl
import backoff_fw_mintime
import backoff_fw_mpc
from backoff_fw._cli.app import app
from backoff_fw._plugins.json_schema import study_schema
from backoff_fw._study.schema import field_types
from backoff_fw._study.settings import TopLevel

NOTICE = "<!-- Written by docs/generate.py. -->\n"
MODULES = (
    backoff_fw,
    backoff_fw.api,
    backoff_fw.control,
    backoff_fw.testing,
    backoff_fw_cpwl,
    backoff_fw_mpc,
    backoff_fw_mintime,
)
LINE_WIDTH = 80  # A longer signature would scroll sideways, so it gets a line for each argument.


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
    settings = {}
    for method in methods:
        rows = settings.setdefault(f'`kind = "{method.kind}"`', {})
        rows |= dict.fromkeys(key_rows(method.Settings))
    tables = {
        "Top level": {"top": key_rows(TopLevel)},
        "`[study]`": settings,
        "`[model]`": {
            f'`kind = "{e.component.name}"`': key_rows(e.component.Options)
            for e in entries
            if e.role == "model" and not issubclass(e.component, backoff_fw.api.DerivedModel)
        },
        'An FMU: `[model]` with `kind = "fmu"`': {
            "all": key_rows(registry.part(backoff_fw.api.Model, "fmu").Options)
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


class Verbatim(str):
    """Text that `inspect` prints without quotes."""

    __repr__ = str.__str__


@functools.cache
def syntax_tree(thing):
    """The definition of a class or function; None for one that is generated or built in.

    Types are read from here, because at run time an alias such as `Array` has lost its name,
    and a name that is imported only for the type checker cannot be resolved.
    """
    try:
        source = inspect.getsource(thing)
    except (OSError, TypeError):
        return None
    if source.startswith(" "):  # A method. Dedenting fails on a string with unindented lines.
        return ast.parse(f"if True:\n{source}").body[0].body[0]
    return ast.parse(source).body[0]


def shown_default(value):
    """A plain value as it is, and any other as `...`."""
    if isinstance(value, frozenset | set) and value:
        return "{" + ", ".join(sorted(map(repr, value))) + "}"  # A set's own order varies by run.
    if inspect.isclass(value):
        return value.__name__
    text = repr(value)
    return "..." if re.search(r"<|NOTHING|\w\(", text) and text != "frozenset()" else text


def signature(name, function, types=None, width=math.inf):
    """The call with its types. A generated `__init__` takes them from the fields, in `types`."""
    tree, bare, returns = syntax_tree(function), inspect.signature(function), ""
    types = dict(types or {})
    if isinstance(tree, ast.FunctionDef):
        arguments = [node for node in ast.walk(tree.args) if isinstance(node, ast.arg)]
        types |= {a.arg: ast.unparse(a.annotation) for a in arguments if a.annotation}
        if tree.returns and tree.name != "__init__":
            returns = f" -> {ast.unparse(tree.returns)}"
    parameters = [
        p.replace(
            annotation=Verbatim(types[p.name]) if p.name in types else p.empty,
            default=p.empty if p.default is p.empty else Verbatim(shown_default(p.default)),
        )
        for p in bare.parameters.values()
        if p.name not in ("self", "cls") and not p.name.startswith("_")
    ]
    line = f"{name}{inspect.Signature(parameters)}{returns}"
    if len(line) <= width:
        return line
    rows = [str(p) for p in parameters]
    kinds = [p.kind for p in parameters]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        rows.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return "\n".join([f"{name}(", *(f"    {row}," for row in rows), f"){returns}"])


def declarations(cls):
    """The type and the docstring of each attribute in the body of a class, by name."""
    body = getattr(syntax_tree(cls), "body", [])
    found = {}
    for node, following in itertools.zip_longest(body, body[1:]):
        text = getattr(following.value, "value", "") if isinstance(following, ast.Expr) else ""
        doc = text if isinstance(text, str) else ""
        if isinstance(node, ast.AnnAssign):
            found[node.target.id] = (ast.unparse(node.annotation), doc)
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            found[node.targets[0].id] = ("", doc)
    return found


def attributes(cls, public):
    """Those of a class, and those that it takes from bases that have no entry of their own."""
    found = {}
    for base in [*reversed(private_bases(cls, public)), cls]:
        found |= declarations(base)
    return {name: entry for name, entry in found.items() if not name.startswith("_")}


def private_bases(cls, public):
    """Our own bases that the reader cannot reach through a public one."""
    reached = {b for base in cls.__mro__[1:] if base in public for b in base.__mro__}
    ours = [base for base in cls.__mro__[1:] if base.__module__.startswith("backoff_fw")]
    return [base for base in ours if base not in reached]


def bullet(code, doc, remark=""):
    doc = " ".join(doc.split())
    return f"\n- `{code}`{remark}{': ' * bool(doc)}{doc}"


def attribute_lines(cls, public, call):
    """The fields of a record, then the class attributes that a subclass sets.

    A field without a docstring is left out if `call`, the constructor, already shows its type.
    """
    fields = attrs.fields_dict(cls) if attrs.has(cls) else {}
    of_instance, of_class = [], []
    for name, (kind, doc) in attributes(cls, public).items():
        shared = re.fullmatch(r"ClassVar\[(.*)\]", kind)
        if kind and not shared:
            doc = doc or (fields[name].metadata.get("doc", "") if name in fields else "")
            if doc or not re.search(rf"\b{name}: ", call):
                of_instance.append(bullet(f"{name}: {kind}", doc))
        elif not callable(value := getattr(cls, name, None)) or inspect.isclass(value):
            typed = f"{name}: {shared[1]}" if shared else name
            default = f" = {shown_default(value)}" if hasattr(cls, name) else ""
            of_class.append(bullet(typed + default, doc))
    return headed("Fields", of_instance) + headed("Class attributes", of_class)


def method_lines(cls, public):
    members = {}
    for base in [*reversed(private_bases(cls, public)), cls]:
        members |= vars(base)
    lines = []
    for name, member in members.items():
        if name.startswith("_"):
            continue
        value = getattr(cls, name)
        if isinstance(member, property | functools.cached_property):
            tree = syntax_tree(member.fget if isinstance(member, property) else member.func)
            returns = getattr(tree, "returns", None)
            code = f"{name}: {ast.unparse(returns)}" if returns else name
        elif inspect.isroutine(value) and callable(value):
            code = signature(name, value)
        else:
            continue
        summary = (inspect.getdoc(value) or "").split("\n\n")[0]
        abstract = getattr(member, "__isabstractmethod__", False)
        remark = " (abstract)" * abstract + " (class method)" * isinstance(member, classmethod)
        lines.append(bullet(code, summary, remark))
    return headed("Methods and properties", lines)


def headed(title, lines):
    return [f"\n**{title}**", *lines] if lines else []


def constructor(name, cls):
    """How to make an instance; None for an interface, which is never called directly."""
    if inspect.isabstract(cls) or typing.Protocol in cls.__bases__:
        return None
    function = cls.__new__ if issubclass(cls, tuple) else cls.__init__
    if not inspect.isfunction(function):
        return None
    types = {
        field.lstrip("_"): kind
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("backoff_fw")
        for field, (kind, _) in declarations(base).items()
        if kind
    }
    return signature(name, function, types, LINE_WIDTH)


def describe(name, thing, public):
    is_class = inspect.isclass(thing)
    call = constructor(name, thing) if is_class else signature(name, thing, width=LINE_WIDTH)
    lines = [f"\n### `{name}`\n"]
    if call:
        lines += ["```py", call, "```\n"]
    lines.append(inspect.cleandoc(thing.__doc__ or ""))
    if is_class:
        bases = [f"`{base.__name__}`" for base in thing.__bases__ if base in public]
        if bases:
            lines.append(f"\nIt also has the members of {' and '.join(bases)}.")
        lines += attribute_lines(thing, public, call or "") + method_lines(thing, public)
    return lines


def public_names(module):
    names = getattr(module, "__all__", None) or [n for n in dir(module) if n[0] != "_"]
    return {name: getattr(module, name) for name in sorted(names, key=str.lower)}


def python_names():
    lines = ["# Python"]
    public = {
        thing
        for module in MODULES
        for thing in public_names(module).values()
        if inspect.isclass(thing)
    }
    for module in MODULES:
        names = public_names(module)
        entries = {n: t for n, t in names.items() if inspect.isfunction(t) or inspect.isclass(t)}
        lines += [f"\n## `{module.__name__}`\n", inspect.cleandoc(module.__doc__)]
        if others := [f"`{name}`" for name in names if name not in entries]:
            lines.append(f"\nTypes and markers: {', '.join(others)}.")
        for name, thing in entries.items():
            lines += describe(name, thing, public)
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
