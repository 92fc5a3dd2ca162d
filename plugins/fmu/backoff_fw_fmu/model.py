"""The kind of model `fmu`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from attrs import frozen

from backoff_fw.api import DerivedModel, Model, option
from backoff_fw_fmu.archive import Archive
from backoff_fw_fmu.tables import TableWriter


@frozen
class FmuTable:
    file: str = option(doc="The FMU. All other keys are those of an `ode` model.")
    variables: dict[str, str | tuple[str, ...]] = option(
        {}, doc="The study's name for a variable of the FMU, or for a list of them as a vector."
    )


class FmuModel(DerivedModel):
    """A model-exchange FMU without events, of FMI 3 or 2."""

    name = "fmu"
    Options = FmuTable
    provides = frozenset({"native_code"})

    def __init__(
        self,
        options: FmuTable,
        tables: Mapping[str, Any],
        folder: Path,
        build: Callable[[Mapping[str, Any]], Model],
    ) -> None:
        archive = Archive(folder / options.file)
        try:
            self._writer = TableWriter(archive, options.variables, tables)
            super().__init__(options, self._writer.tables(), folder, build)
        except BaseException:
            archive.remove()
            raise
        self.files = {options.file: archive.sha256}
        calls = {f"model.definitions.{name}" for name in self._writer.calls}
        self.keys_read = {**self.keys_read, "model.file": calls}
