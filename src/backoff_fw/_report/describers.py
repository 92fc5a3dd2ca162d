"""Who puts a result into words and figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from backoff_fw._plugins.registry import Registry
from backoff_fw._report import comparison, replay, sweep
from backoff_fw._summary import Chart, Summary


class Describer(Protocol):
    def summarize(self, result: Mapping[str, Any]) -> Summary: ...

    def charts(self, result: Mapping[str, Any]) -> Sequence[Chart]: ...


# Results that gather several runs belong to no method.
_GATHERERS: dict[str, Describer] = {"comparison": comparison, "replay": replay, "sweep": sweep}


def describer(result: Mapping[str, Any], registry: Registry | None = None) -> Describer:
    """The method that made a result, or the module that gathered it from several runs."""
    if result["kind"] in _GATHERERS:
        return _GATHERERS[result["kind"]]
    method = result.get("provenance", {}).get("method")
    return (registry or Registry()).method(result["kind"], method)
