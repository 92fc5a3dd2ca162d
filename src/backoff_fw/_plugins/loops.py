"""What a stability analyzer is asked about, and what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from attrs import field, frozen

from backoff_fw._models.steady import OperatingPoint

Verdict: TypeAlias = Literal["stable", "no_instability_found", "at_risk", "unstable"]


@frozen(eq=False, kw_only=True)
class PredictiveLoop:
    """A linear plant under a controller that solves a QP at each step."""


@frozen(eq=False, kw_only=True)
class ClosedLoop:
    """The context's model, with the controllers that its equations hold, at an operating point."""

    point: OperatingPoint | None = None
    predictive: PredictiveLoop | None = None


@frozen(eq=False)
class Stability:
    """A verdict, what it rests on in words, and the evidence as result keys.

    `growth_rate` is that of the fastest-growing mode, where the analyzer knows one.
    """

    verdict: Verdict
    reason: str
    growth_rate: float | None = field(default=None, kw_only=True)
    evidence: Mapping[str, Any] = field(factory=dict, kw_only=True)
