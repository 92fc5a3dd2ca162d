"""The inequalities that cut an ellipsoid, a budget or any other set out of the box."""

from __future__ import annotations

from typing import Any

from attrs import frozen


@frozen(eq=False)
class UncertaintySet:
    """`excess` is a CasADi function from the disturbances to a column that is positive outside.

    `names` has the key in `[model.uncertainty]` of each of its rows.
    """

    names: tuple[str, ...]
    excess: Any
