"""The parts, methods and solvers that plugins offer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from typing import Any, TypeVar

import pluggy
from attrs import frozen

from backoff_fw._component import Component
from backoff_fw._errors import StudyError, suggest
from backoff_fw._plugins import hooks
from backoff_fw._plugins.declarations import (
    declaration_faults,
    describe_error,
    name_of,
    role_of,
    why_unavailable,
)
from backoff_fw._plugins.method import Method
from backoff_fw._solvers.solver import Solver

Found = TypeVar("Found", bound=Component)

BUILT_IN = "backoff-fw"
_MOST_USED = ("models", "direct", "solvers")  # Of the built-in plugins. They are loaded first.
_LISTING_HOOKS = ("backoff_fw_parts", "backoff_fw_methods", "backoff_fw_solvers")
_HOOKS = (*_LISTING_HOOKS, "backoff_fw_find_solver")


@frozen
class Entry:
    """A registered class, its role, the distribution that it came from, and what is wrong in it."""

    component: type[Component]
    role: str
    origin: str
    version: str
    fault: str = ""

    @classmethod
    def of(cls, component: Any, origin: str, version: str) -> Entry:
        fault = " ".join(declaration_faults(component))
        return cls(component, role_of(component), origin, version, fault)

    @property
    def name(self) -> str:
        return name_of(self.component)

    @property
    def claim(self) -> tuple[str, object, str]:
        """What no two entries may share. Each kind of study has its own names for methods."""
        kind = getattr(self.component, "kind", None) if self.role == "method" else None
        return self.role, kind, self.name.casefold()

    def answers_to(self, name: object) -> bool:
        """Whether a study means this entry by that name. None means a kind's default method."""
        if name is None:
            return bool(getattr(self.component, "is_default", False))
        return self.name.casefold() == str(name).strip().casefold()


class _Refusal(Exception):
    """A plugin that imports, but does not keep to the hooks."""


class _Manager(pluggy.PluginManager):
    """Takes a function with a hook's prefix for a hook, so that none is passed over in silence."""

    def parse_hookimpl_opts(self, plugin: object, name: str) -> Any:
        options = super().parse_hookimpl_opts(plugin, name)
        is_hook = name.startswith(f"{hooks.PROJECT}_") and inspect.isroutine(getattr(plugin, name))
        return {} if options is None and is_hook else options


class Registry:
    """What the installed plugins offer, and those given as `plugins` (modules or objects).

    A plugin in `failures`, or a class in `faulty`, stops only a study that names it. A study can
    load native code, such as an FMU, only with `allow_native_code`.
    """

    def __init__(self, plugins: Iterable[object] = (), *, allow_native_code: bool = False) -> None:
        self.allow_native_code = allow_native_code
        self._entries: list[Entry] = []
        self._faulty: list[Entry] = []
        self._failures: dict[str, str] = {}
        self._manager = _Manager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        self._origins: dict[str, tuple[str, str]] = {}  # By names that a worker's copy keeps.
        self._waiting, plugins = _installed(), list(plugins)
        # The built-in plugins share no name, so on their own each can wait until it is needed.
        if plugins or any(origin != BUILT_IN for origin, _, _ in self._waiting):
            self._load()
        for plugin in plugins:
            origin = getattr(plugin, "__name__", type(plugin).__name__)
            try:
                self._add(plugin, origin, "")
            except _Refusal as error:
                raise StudyError.at("", f"The plugin {origin} failed to load: {error}") from None

    @property
    def entries(self) -> list[Entry]:
        """The classes on offer, each with its role and origin."""
        self._load()
        return self._entries

    @property
    def faulty(self) -> list[Entry]:
        """The classes that are wrongly declared."""
        self._load()
        return self._faulty

    @property
    def failures(self) -> dict[str, str]:
        """Each plugin that could not be loaded, and why."""
        self._load()
        return self._failures

    @property
    def methods(self) -> list[type[Method]]:
        return [e.component for e in self.entries if issubclass(e.component, Method)]

    def part(self, interface: type[Found] | Any, name: str, key: str = "") -> type[Found]:
        """The class of that interface and name. `key` is the study key that an error names."""
        entries = self._choices(lambda entry: issubclass(entry.component, interface), name)
        found: type[Found] = self._pick(entries, name, key)
        return found

    def solver(self, name: str, key: str = "") -> type[Solver]:
        """The back end of that name, whether a plugin lists it or finds it on request."""
        listed = self._choices(lambda entry: entry.role == "solver", name)
        if all(entry.name.casefold() != name.casefold() for entry in listed) and (
            entry := self.find_solver(name)
        ):
            name, listed = entry.name, [entry]
        found: type[Solver] = self._pick(listed, name, key)
        return found

    def method(self, kind: str, name: object = None) -> type[Method]:
        """The method of that name for a kind of study; without a name, the kind's default."""
        wanted = ("method", kind.strip().casefold())
        entries = self._choices(lambda entry: entry.claim[:2] == wanted, name)
        if not entries:
            advice = suggest(kind, (method.kind for method in self.methods))
            raise StudyError.at("study.kind", f"'{kind}' is unknown. {advice}{self._broken()}")
        if name is None:
            # Installing a plugin must not change how an existing study is answered.
            own = [entry for entry in entries if entry.origin == BUILT_IN] or entries
            name = next((entry for entry in own if entry.answers_to(None)), own[0]).name
        else:
            entries += [e for e in self._faulty if e.role == "method"]  # Its `kind` may be wrong.
        found: type[Method] = self._pick(entries, str(name), "study.method")
        return found

    def find_solver(self, name: str) -> Entry | None:
        """The first back end that a plugin makes on request. One that fails hides no other."""
        self._load()
        for hook in reversed(self._manager.hook.backoff_fw_find_solver.get_hookimpls()):
            origin, version = self._origins[hook.plugin_name]
            try:
                found = _call_with_name(hook.function, name)
                if found is not None:
                    if role_of(found) != "solver":
                        raise TypeError(f"{found!r} is no Solver")
                    return Entry.of(found, origin, version)
            except (Exception, SystemExit) as error:
                self._failures[origin] = f"backoff_fw_find_solver raised {describe_error(error)}"
        return None

    def obstacle(self, entry: Entry) -> str:
        """Why a study cannot use an entry; empty if it can."""
        rivals = [other for other in self._entries + self._faulty if other.claim == entry.claim]
        if len(rivals) > 1:
            who = " and ".join(f"{e.origin} (class {e.component.__name__})" for e in rivals)
            return f"{who} each claim this name. Uninstall or rename one."
        if entry.fault:
            return f"{entry.origin} declares it wrongly. {entry.fault}"
        return why_unavailable(entry.component)

    def _choices(self, fits: Callable[[Entry], bool], name: object) -> list[Entry]:
        """The entries that fit: all of them, unless one has that name."""
        self._load(until=lambda entry: fits(entry) and entry.answers_to(name))
        return [entry for entry in self._entries + self._faulty if fits(entry)]

    def _load(self, until: Callable[[Entry], bool] = lambda entry: False) -> None:
        while self._waiting and not any(map(until, self._entries)):
            origin, version, point = self._waiting[0]
            try:
                self._add(point.load(), origin, version)
            except (Exception, SystemExit) as error:
                why = str(error) if isinstance(error, _Refusal) else describe_error(error)
                self._failures[f"{point.name} ({origin} {version})"] = why
            del self._waiting[0]  # Not before, as Ctrl-C may end an import.

    def _add(self, plugin: object, origin: str, version: str) -> None:
        if self._manager.is_registered(plugin):
            return
        _check_api_version(plugin)
        try:
            self._manager.register(plugin, name=str(id(plugin)))
            entries = self._offered(plugin, origin, version)
        except BaseException as error:
            self._manager.unregister(name=str(id(plugin)))
            if isinstance(error, pluggy.PluginValidationError):
                raise _Refusal(" ".join(str(error).split())) from None
            raise
        self._origins[str(id(plugin))] = origin, version
        for entry in entries:
            if all(entry.component is not e.component for e in self._entries + self._faulty):
                (self._faulty if entry.fault else self._entries).append(entry)

    def _offered(self, plugin: object, origin: str, version: str) -> list[Entry]:
        callers = {caller.name: caller for caller in self._manager.get_hookcallers(plugin) or ()}
        for name in sorted(callers.keys() - _HOOKS):
            raise _Refusal(f"{name} is no hook. {suggest(name, _HOOKS)}")
        # Each plugin is asked alone, so that a class has an origin and a failure has one owner.
        answers = [
            hook.function()
            for name in _LISTING_HOOKS
            if name in callers
            for hook in callers[name].get_hookimpls()
            if hook.plugin is plugin
        ]
        offered = [c for answer in answers for c in _as_classes(answer)]
        try:
            return [Entry.of(component, origin, version) for component in offered]
        except TypeError as error:
            raise _Refusal(str(error)) from None

    def _pick(self, entries: list[Entry], name: str, key: str) -> Any:
        entry = next((entry for entry in entries if entry.answers_to(name)), None)
        if entry is None:
            roles = {e.role for e in self.entries if e.answers_to(name)}
            roles -= {entry.role for entry in entries}
            what = f"is no choice here, but names the {min(roles)}" if roles else "is unknown"
            advice = suggest(name, (entry.name for entry in entries))
            raise StudyError.at(key, f"'{name}' {what}. {advice}{self._broken()}")
        if reason := self.obstacle(entry):
            raise StudyError.at(key, f"'{entry.name}' cannot run here: {reason}")
        return entry.component

    def _broken(self) -> str:
        return "".join(f" The plugin {n} failed to load: {why}" for n, why in self.failures.items())


def loaded_entries(registry: Registry) -> list[Entry]:
    """Those of the plugins loaded so far, among which are all that a run has asked for."""
    return registry._entries


def controller_tables(registry: Registry) -> dict[str, type[Any]]:
    """The class of `[controller]` for each kind. A plugin does not replace a built-in one."""
    tables = {kind: c for m in registry.methods[::-1] for kind, c in m.controllers.items()}
    for entry in registry.entries:
        if entry.role == "controller":
            tables.setdefault(entry.name.casefold(), entry.component.Options)
    return tables


def _installed() -> list[tuple[str, str, Any]]:
    """Each entry point after its distribution's name and version, the built-in ones first."""
    points = entry_points(group=hooks.PROJECT)
    metadata = {dist: dist.metadata for dist in {point.dist for point in points} if dist}
    found = [(metadata[p.dist]["Name"], metadata[p.dist]["Version"], p) for p in points if p.dist]
    found.sort(key=lambda item: item[0] != BUILT_IN or item[2].name not in _MOST_USED)
    return sorted(found, key=lambda item: (item[0] != BUILT_IN, str(item[0])))


def _check_api_version(plugin: object) -> None:
    built_for = getattr(plugin, "BACKOFF_FW_API", None)
    if built_for is None:
        raise _Refusal(f"it names no API version. Add BACKOFF_FW_API = {hooks.API_VERSION} to it.")
    if built_for != hooks.API_VERSION:
        raise _Refusal(
            f"it was built for plugin API version {built_for!r}, and this backoff-fw has version "
            f"{hooks.API_VERSION}. Install releases of the two that match."
        )


def _as_classes(answer: object) -> Iterable[object]:
    if answer is None or isinstance(answer, Iterable):
        return answer or ()
    raise _Refusal(f"a hook returned {answer!r}. Return a list of classes.")


def _call_with_name(hook: Callable[..., Any], name: str) -> Any:
    """pluggy passes over an argument that has a default (pytest-dev/pluggy#522)."""
    parameters = inspect.signature(hook).parameters
    if "name" not in parameters:
        for other in parameters.values():
            if other.default is not other.empty:
                raise TypeError(f"`{other.name}` would only ever get its default. Call it `name`.")
        return hook()
    is_positional = parameters["name"].kind is inspect.Parameter.POSITIONAL_ONLY
    return hook(name) if is_positional else hook(name=name)
