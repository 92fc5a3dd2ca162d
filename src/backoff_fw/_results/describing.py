"""Who puts a result into words and figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, Protocol, cast

from backoff_fw._plugins.registry import Registry
from backoff_fw._results.description import Chart, Summary

# Results that gather several runs belong to no method.
_GATHERERS = {"comparison": "backoff_fw._comparing", "sweep": "backoff_fw._sweeping"}


class Describer(Protocol):
    def summarize(self, result: Mapping[str, Any]) -> Summary: ...

    def charts(self, result: Mapping[str, Any]) -> Sequence[Chart]: ...


def describer(result: Mapping[str, Any], registry: Registry | None = None) -> Describer:
    """The method that made a result, or the module that gathered it from several runs."""
    if result["kind"] in _GATHERERS:
        return cast(Describer, import_module(_GATHERERS[result["kind"]]))
    method = result.get("provenance", {}).get("method")
    return (registry or Registry()).method(result["kind"], method)
