"""What this plugin offers. Every run of backoff-fw imports it, so load heavy libraries late."""

from backoff_fw.api import Part, hookimpl

from .searcher import RectangleSearcher

BACKOFF_FW_API = 1


@hookimpl
def backoff_fw_parts() -> list[type[Part]]:
    return [RectangleSearcher]
