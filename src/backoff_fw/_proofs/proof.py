"""What an attempt at a proof comes to."""

from __future__ import annotations

from collections.abc import Sequence

from attrs import frozen

from backoff_fw._arrays import Array

OUT_OF_TIME = "the time limit ended the proof."


class NoProofError(Exception):
    """The message says why not, as a sentence that follows "Not proven: "."""


@frozen(eq=False, kw_only=True)
class Proof:
    """`bounds` has one for each limit's excess, as a share of its scale.

    `scope` says for what they hold, and `grounds` what they rest on. With an `obstacle`, they do
    not hold. `scenarios` are disturbances that seem to break a limit.
    """

    bounds: Array
    scope: str
    grounds: str
    scenarios: Sequence[Array] = ()
    obstacle: str = ""
