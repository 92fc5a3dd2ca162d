"""A kind of model that writes the tables of another kind."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from backoff_fw._models.model import ExplicitModel, Model


class DerivedModel(ExplicitModel):
    """Adds the keys of its `Options` to those of the kind `base`, and so has all that one has.

    It is given the other keys of `[model]` as `tables`, unchecked, and the study's `folder`. A
    subclass adds to the tables and passes them on to here, where `build` reads them as a `base`.
    """

    base: ClassVar[str] = "ode"

    def __init__(
        self,
        options: Any,
        tables: Mapping[str, Any],
        folder: Path,
        build: Callable[[Mapping[str, Any]], Model],
    ) -> None:
        self._built = built = build(tables)  # It keeps the tables' Python functions alive.
        super().__init__(built.layout, built.equations, built.matrices)
        self.options = options
        self.unused_parameters, self.keys_read = built.unused_parameters, built.keys_read
