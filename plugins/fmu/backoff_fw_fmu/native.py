"""An FMU's values and directional derivatives as CasADi functions that make no call into Python."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, Mask, quietly
from backoff_fw_fmu.archive import DESCRIPTION
from backoff_fw_fmu.description import refusal
from backoff_fw_fmu.signature import Signature

CALLED = {"never_inline": True}


class NativeFunction(ca.Callback):  # type: ignore[misc]
    """`function` gives the results at a point, or their `tangent` along a seed; NaN on a failure.

    As a callback, this is what happens after such a failure. It must outlive the expressions.
    """

    def __init__(self, signature: Signature, pattern: Mask, *, tangent: bool = False) -> None:
        super().__init__()
        try:
            with quietly():
                self._fmu = _imported(signature, pattern, tangent)
        except RuntimeError as error:
            why = str(error).strip().rpartition("\n")[2].rpartition(": ")[2]
            raise refusal(f"could not be loaded by CasADi ({why}). Export it again.") from None
        self.construct("recovery", CALLED)
        self._start = [signature.start] * self._fmu.n_in()
        given = [ca.SX.sym(name, signature.start.size) for name in self._fmu.name_in()]
        values, has_failed = _attempt(self._fmu, given, signature.start)
        self._fails = Compiled(given, [has_failed])
        if tangent:  # For a seed of zeros, CasADi gives the last answer again.
            values = ca.if_else(ca.norm_inf(given[1]) == 0, 0, values)
        # A switch in an MX graph, since an SX graph would take both ways.
        flag = ca.MX.sym("flag")
        switch = ca.Function.if_else("switch", self, ca.Function("nothing", [flag], [0]))
        options = CALLED | {"is_diff_in": [False], "is_diff_out": [False]}
        recovery = ca.Function("outcome", [flag], [switch(flag, 0)], options)
        self.function = ca.Function("native", given, [values + recovery(has_failed)])

    def eval(self, _: Any) -> list[float]:
        """After an error, an instance may answer no more. CasADi replaces one that is kept busy."""
        with quietly():
            if self._fails(*self._start)[0].any():
                self._fmu.checkout()
        return [np.nan]


def _attempt(fmu: Any, given: list[Any], start: Array) -> tuple[Any, Any]:
    """The FMU's results, and whether it has failed.

    Within an SX graph CasADi passes over a failure, and goes on with what was in memory. So that
    memory is first filled with NaN, and the FMU must echo its arguments. It is given no NaN.
    """
    at = given[0]
    numbers = ca.if_else(ca.fabs(at) < np.inf, at, start)
    blank = ca.Function("blank", [at], [ca.SX.nan(fmu.nnz_out()), numbers], CALLED)
    values, echo = fmu(blank(at)[1], *given[1:])
    return values, ca.logic_not(ca.logic_all(echo == at))


def _imported(signature: Signature, pattern: Mask, tangent: bool) -> Any:
    archive = signature.archive
    file = archive.folder / DESCRIPTION
    file.write_bytes(_description(signature, pattern))
    builder = ca.DaeBuilder("fmu", str(archive.folder))
    file.write_bytes(archive.xml)
    arguments = [f"v{variable.reference}" for variable in signature.arguments]
    results = [f"r{place}" for place in range(len(signature.results))]
    scheme = {"arguments": arguments, "results": results, "echo": arguments}
    taken = ["arguments", "fwd_arguments"] if tangent else ["arguments"]
    wanted = ["fwd_results" if tangent else "results", "echo"]
    return builder.create("fmu", taken, wanted, {"scheme": scheme})


def _description(signature: Signature, pattern: Mask) -> bytes:
    """For CasADi, with only what is used. From the FMU's own, it would set every parameter, stop
    at arrays, and take a missing list of dependencies for an empty one."""
    from xml.etree.ElementTree import Element, SubElement, tostring

    described = signature.archive.description
    is_new, states = described.version == 3, len(described.states)
    root = Element("fmiModelDescription", fmiVersion=f"{described.version}.0")
    root.set("instantiationToken" if is_new else "guid", described.token)
    root.set("generationTool", described.tool)
    exchange = SubElement(root, "ModelExchange", modelIdentifier=described.identifier)
    exchange.set(
        f"providesDirectionalDerivative{'s' * is_new}", str(signature.has_derivatives).lower()
    )
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    structure.extend([] if is_new else [Element("Derivatives"), Element("Outputs")])

    def add(name: str, reference: int, causality: str, **real: str) -> str:
        """Returns what points to it."""
        own = {"name": name, "valueReference": str(reference), "causality": causality}
        if is_new:
            SubElement(variables, "Float64", own | real)
        else:
            SubElement(SubElement(variables, "ScalarVariable", own), "Real", real)
        return str(reference if is_new else len(variables))

    pointers = np.array(
        [
            add(f"v{v.reference}", v.reference, "local")
            if place < states
            else add(f"v{v.reference}", v.reference, "input", start=repr(v.start))
            for place, v in enumerate(signature.arguments)
        ]
    )
    for reference, value in signature.constants.items():
        add(f"v{reference}", reference, "input", start=repr(value))
    for place, (result, row) in enumerate(zip(signature.results, pattern, strict=True)):
        real = {"derivative": pointers[place]} if place < states else {}
        pointer = add(f"r{place}", result.reference, "output", **real)
        needs = " ".join(pointers[row])
        if not is_new:
            owner = structure[place >= states]
            SubElement(owner, "Unknown", index=pointer, dependencies=needs)
        elif pointer in pointers:  # A rate that is a state too. The last of a reference counts.
            variables[:] = [variables[-1], *variables[:-1]]
        else:
            tag = "ContinuousStateDerivative" if real else "Output"
            SubElement(structure, tag, valueReference=pointer, dependencies=needs)
    return bytes(tostring(root))
