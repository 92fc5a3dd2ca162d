"""An FMU called step by step as the standard prescribes. It is slow, and serves for checks."""

from __future__ import annotations

import ctypes as c
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from backoff_fw.api import Array
from backoff_fw_fmu.archive import Archive
from backoff_fw_fmu.description import refusal

# The arguments are left out, as C allows: CasADi's own instances show the FMU's messages.
_NO_LOG = c.CFUNCTYPE(None)(lambda: None)


class CallError(Exception):
    """A function of the FMU reported an error. Its instance may be of no more use."""


class _EventInfo(c.Structure):
    _fields_ = (("flags", c.c_int * 5), ("time", c.c_double))


@contextmanager
def initialized(archive: Archive, values: Mapping[int, float]) -> Iterator[Instance]:
    """In continuous-time mode, with these values of inputs and parameters by reference."""
    instance = Instance(archive)
    try:
        instance.initialize(values)
        yield instance
    finally:
        instance.free()


class Instance:
    def __init__(self, archive: Archive) -> None:
        described, resources = archive.description, archive.folder / "resources"
        self._version = described.version
        try:
            self._library = c.CDLL(str(archive.binary))
        except OSError as error:
            raise refusal(f"has a binary that does not load ({error}). Compile it here.") from None
        name, token = described.identifier.encode(), described.token.encode()
        if self._version == 3:
            create = self._function("InstantiateModelExchange")
            arguments: Any = (name, token, f"{resources}/".encode(), False, False, None, _NO_LOG)
        else:
            libc = c.cdll.msvcrt if sys.platform == "win32" else c.CDLL(None)
            functions = (c.cast(f, c.c_void_p) for f in (_NO_LOG, libc.calloc, libc.free))
            self._callbacks = (c.c_void_p * 5)(*functions)
            create = self._function("Instantiate")
            arguments = (name, 0, token, resources.as_uri().encode(), self._callbacks, 0, 0)
        create.restype = c.c_void_p
        self._handle = c.c_void_p(create(*arguments))
        if not self._handle:
            raise refusal("could not be instantiated. Check its licence, or export it again.")

    def initialize(self, values: Mapping[int, float]) -> None:
        self.set(list(values), list(values.values()))
        zero = c.c_double(0)
        experiment = (False, zero, zero, False, zero)  # No tolerance, and no end.
        if self._version == 2:
            self._call("SetupExperiment", *experiment)
        self._call("EnterInitializationMode", *experiment * (self._version == 3))
        self._call("ExitInitializationMode")
        if self._version == 3:
            flags = [c.c_bool() for _ in range(5)]
            self._call("UpdateDiscreteStates", *map(c.byref, flags), c.byref(c.c_double()))
            has_time_event = flags[-1].value
        else:
            self._call("NewDiscreteStates", c.byref(events := _EventInfo()))
            has_time_event = events.flags[-1]
        if has_time_event:
            raise refusal("has time events, which are not followed. Export it without them.")
        self._call("EnterContinuousTimeMode")

    def free(self) -> None:
        self._function("FreeInstance")(self._handle)

    def set(self, references: Sequence[int], values: Any) -> None:
        self._exchange("Set", references, np.array(values, float))

    def get(self, references: Sequence[int]) -> Array:
        return self._exchange("Get", references, np.zeros(len(references)))

    def rates(self, time: float, states: Array) -> Array:
        """After which the FMU is told that a step has ended there."""
        rates, count = np.zeros(states.size), c.c_size_t(states.size)
        self._call("SetTime", c.c_double(time))
        if states.size:
            self._call("SetContinuousStates", states.copy().ctypes, count)
            name = "GetContinuousStateDerivatives" if self._version == 3 else "GetDerivatives"
            self._call(name, rates.ctypes, count)
        has_event, ends = c.c_int(), c.c_int()
        self._call("CompletedIntegratorStep", True, c.byref(has_event), c.byref(ends))
        if has_event or ends:
            raise refusal("asks for events, which are not followed. Export it without them.")
        return rates

    def _exchange(self, verb: str, references: Sequence[int], values: Array) -> Array:
        if references:
            count, kind = c.c_size_t(values.size), "Float64" if self._version == 3 else "Real"
            self._call(
                verb + kind, np.array(references, np.uintc).ctypes, count, values.ctypes, count
            )
        return values

    def _call(self, name: str, *arguments: Any) -> None:
        if self._function(name)(self._handle, *arguments):
            raise CallError(f"fmi{self._version}{name}")

    def _function(self, name: str) -> Any:
        try:
            return getattr(self._library, f"fmi{self._version}{name}")
        except AttributeError:
            raise refusal(f"lacks fmi{self._version}{name}. Export it again.") from None
