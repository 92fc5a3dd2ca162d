"""Which peaks a rough simulation may be trusted with."""

from __future__ import annotations

from typing import Any

ROUGH_ERROR = 0.05
"""The error to expect of a rough peak, as a share of what the disturbances do to it."""


def is_near(peak: Any, calm: Any) -> Any:
    """Whether a peak excess, which rose from `calm`, could be above zero if found exactly."""
    return peak + 3 * ROUGH_ERROR * abs(peak - calm) >= 0
