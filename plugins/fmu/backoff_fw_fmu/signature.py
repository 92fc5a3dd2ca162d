"""An FMU as one function: which of its variables go in, and which come out."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Mask
from backoff_fw_fmu.archive import Archive
from backoff_fw_fmu.description import FmuVariable


@frozen(eq=False, slots=False)
class Signature:
    """The `arguments` begin with the states, and the `results` with their rates.

    `constants` are set once, by reference.
    """

    archive: Archive
    constants: Mapping[int, float]
    arguments: list[FmuVariable]
    results: list[FmuVariable]

    @cached_property
    def start(self) -> Array:
        return np.array([variable.start for variable in self.arguments])

    @cached_property
    def sizes(self) -> Array:
        """A typical size of each argument."""
        return np.array([abs(v.start) or v.nominal or 1.0 for v in self.arguments])

    @property
    def declared_pattern(self) -> Mask:
        """Whether each result may depend on each argument. No FMU need say so of a parameter."""
        known = self.archive.description.dependencies
        return np.array(
            [
                [
                    named is None
                    or argument.reference in named
                    or argument.causality == "parameter"
                    for argument in self.arguments
                ]
                for named in (known.get(result.reference) for result in self.results)
            ]
        )

    @property
    def has_derivatives(self) -> bool:
        """The standard promises them only of rates and outputs, by states and inputs."""
        described = self.archive.description
        return (
            described.has_derivatives
            and all(result.reference in described.dependencies for result in self.results)
            and all(argument.causality != "parameter" for argument in self.arguments)
        )
