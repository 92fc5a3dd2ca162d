"""The parts, methods and solvers that plugins offer."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.metadata import entry_points
from typing import Any, TypeVar

import pluggy
from attrs import frozen

from backoff_fw._errors import StudyError, suggest
from backoff_fw._models.model import Model
from backoff_fw._plugins import hooks
from backoff_fw._plugins.component import Component
from backoff_fw._plugins.interfaces import ROLES
from backoff_fw._plugins.method import Method
from backoff_fw._solving.solver import Solver

Found = TypeVar("Found", bound=Component)

_LISTING_HOOKS = ("backoff_fw_parts", "backoff_fw_methods", "backoff_fw_solvers")
_ROLES: dict[str, Any] = {"model": Model, **ROLES, "method": Method, "solver": Solver}


@frozen
class Entry:
    """A registered class, its role, and the distribution that it came from."""

    component: type[Component]
    role: str
    origin: str
    version: str


class Registry:
    """What the installed plugins offer, and those given as `plugins` (modules or objects).

    A plugin that cannot be loaded is listed in `failures`, and the others still work.
    """

    def __init__(self, plugins: Iterable[object] = ()) -> None:
        self.entries: list[Entry] = []
        self.failures: dict[str, str] = {}
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        for point in entry_points(group=hooks.PROJECT):
            origin, version = (point.dist.name, point.dist.version) if point.dist else ("", "")
            try:
                self._add(point.load(), origin, version)
            except (Exception, SystemExit) as error:
                self.failures[f"{point.name} ({origin})"] = f"{type(error).__name__}: {error}"
        for plugin in plugins:
            self._add(plugin, getattr(plugin, "__name__", type(plugin).__name__), "")

    @property
    def methods(self) -> list[type[Method]]:
        return [e.component for e in self.entries if issubclass(e.component, Method)]

    def part(self, interface: type[Found] | Any, name: str, key: str = "") -> type[Found]:
        """The class of that interface and name. `key` is the study key that an error names."""
        entries = [entry for entry in self.entries if issubclass(entry.component, interface)]
        found: Any = self._pick(entries, name, key).component
        if reason := found.unavailable():
            raise StudyError.at(key, f"'{found.name}' cannot run here: {reason}")
        return found  # type: ignore[no-any-return]

    def solver(self, name: str, key: str = "") -> type[Solver]:
        """The back end of that name, whether a plugin lists it or finds it on request."""
        listed = {e.component.name.casefold() for e in self.entries if e.role == "solver"}
        if name.casefold() not in listed:
            found: type[Solver] | None = self._manager.hook.backoff_fw_find_solver(name=name)
            if found is not None:
                return found
        return self.part(Solver, name, key)

    def method(self, kind: str, name: object = None) -> type[Method]:
        """The method of that name for a kind of study; without a name, the kind's default."""
        methods = [m for m in self.methods if m.kind == kind.strip().casefold()]
        if not methods:
            advice = suggest(kind, (method.kind for method in self.methods))
            raise StudyError.at("study.kind", f"'{kind}' is unknown. {advice}{self._broken()}")
        if name is None:
            name = next((m for m in methods if m.is_default), methods[0]).name
        entries = [entry for entry in self.entries if entry.component in methods]
        chosen = self._pick(entries, str(name), "study.method").component
        return next(method for method in methods if method is chosen)

    def _add(self, plugin: object, origin: str, version: str) -> None:
        built_for = getattr(plugin, "BACKOFF_FW_API", None)
        if built_for != hooks.API_VERSION:
            raise StudyError.at(
                "",
                f"{origin} declares BACKOFF_FW_API = {built_for}, and this backoff-fw has "
                f"plugin API version {hooks.API_VERSION}. Install versions that match.",
            )
        offered = [
            component
            for hook in _LISTING_HOOKS
            if hasattr(plugin, hook)
            for component in getattr(plugin, hook)() or ()
        ]
        entries = [Entry(component, _role(component), origin, version) for component in offered]
        self._manager.register(plugin)
        self.entries += entries

    def _pick(self, entries: list[Entry], name: str, key: str) -> Entry:
        named = [e for e in entries if e.component.name.casefold() == name.strip().casefold()]
        if not named:
            advice = suggest(name, (entry.component.name for entry in entries))
            raise StudyError.at(key, f"'{name}' is unknown. {advice}{self._broken()}")
        if len(named) > 1:
            origins = " and ".join(entry.origin for entry in named)
            raise StudyError.at(key, f"{origins} both claim '{name}'. Uninstall or rename one.")
        return named[0]

    def _broken(self) -> str:
        return "".join(f" The plugin {n} failed to load: {why}" for n, why in self.failures.items())


def _role(component: Any) -> str:
    for role, interface in _ROLES.items():
        if isinstance(component, type) and issubclass(component, interface):
            if not isinstance(getattr(component, "name", None), str):
                raise TypeError(f"{component.__name__} needs a class attribute `name`")
            return role
    raise TypeError(f"{component!r} is no subclass of a backoff-fw interface")
