"""What an FMU says of itself in modelDescription.xml (FMI 2.0 and 3.0)."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from attrs import evolve, frozen

from backoff_fw.api import StudyError

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_TRUE = ("true", "1")
_SPELLINGS = {
    2: ("index", "providesDirectionalDerivative", "Derivatives/*", "Outputs/*"),
    3: ("valueReference", "providesDirectionalDerivatives", "ContinuousStateDerivative", "Output"),
}
_MOST_NAMED = 3  # In a message.


def refusal(why: str) -> StudyError:
    return StudyError.at("model.file", f"the FMU {why}")


@frozen(kw_only=True)
class FmuVariable:
    """Names with the same `reference` are aliases. `is_real` means one number of 64 bits."""

    name: str
    reference: int
    is_real: bool
    causality: str
    variability: str
    start: float
    nominal: float | None
    unit: str

    @property
    def can_be_set(self) -> bool:
        return self.causality in ("input", "parameter")


@frozen(kw_only=True)
class Description:
    """`rates` has the derivative of each of the `states`.

    `dependencies` holds the rates and outputs, by reference: the states and inputs that each
    depends on, or None where that may be all.
    """

    version: int
    identifier: str
    token: str
    tool: str
    has_derivatives: bool
    variables: Mapping[str, FmuVariable]
    states: list[FmuVariable]
    rates: list[FmuVariable]
    dependencies: Mapping[int, set[int] | None]


def read_description(text: bytes) -> Description:
    """Refuse an FMU that is no set of ordinary differential equations."""
    from xml.etree import ElementTree

    try:
        return _read(ElementTree.fromstring(text))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        why = f"{type(error).__name__}: {error}"
        raise refusal(f"has a broken modelDescription.xml ({why}). Export it again.") from None


def _read(root: Element) -> Description:
    if (written := root.attrib["fmiVersion"])[:2] not in ("2.", "3."):
        raise refusal(f"follows FMI {written}. Export it for FMI 3 or 2.")
    version, exchange = int(written[0]), root.find("ModelExchange")
    if exchange is None:
        raise refusal("is for co-simulation only. Export it for model exchange.")
    if not re.fullmatch(r"[\w.]+", identifier := exchange.attrib["modelIdentifier"]):
        raise ValueError(f"'{identifier}' is no modelIdentifier")
    if exchange.get("canBeInstantiatedOnlyOncePerProcess") in _TRUE:
        raise refusal("can be instantiated only once. Export it for several instances.")
    types = {e.get("name"): e if version == 3 else e[0] for e in root.findall("TypeDefinitions/*")}
    elements = root.findall("ModelVariables/*")
    typed = elements if version == 3 else [element[0] for element in elements]
    listed = [
        _variable(element, own, types.get(own.get("declaredType"), own))
        for element, own in zip(elements, typed, strict=True)
    ]
    _refuse_events(root, listed)
    # FMI 3 points to a variable by its reference, and FMI 2 by its place.
    pointers = [str(v.reference if version == 3 else i) for i, v in enumerate(listed, 1)]
    at = dict(zip(pointers, listed, strict=True))
    pointer, flag, *lists = _SPELLINGS[version]
    derivative_of = {p: own.get("derivative", "") for p, own in zip(pointers, typed, strict=True)}
    rates, outputs = (root.findall(f"ModelStructure/{path}") for path in lists)
    states = [at[derivative_of[rate.attrib[pointer]]] for rate in rates]
    for state in states:
        require_real(state)
    return Description(
        version=version,
        identifier=identifier,
        token=root.attrib["instantiationToken" if version == 3 else "guid"],
        tool=root.get("generationTool", ""),
        has_derivatives=exchange.get(flag) in _TRUE,
        variables={v.name: v for v in (*listed, *_aliases(elements, listed))},
        states=states,
        rates=[at[rate.attrib[pointer]] for rate in rates],
        dependencies={
            at[unknown.attrib[pointer]].reference: None
            if (named := unknown.get("dependencies")) is None
            else {at[other].reference for other in named.split() if at[other].is_real}
            for unknown in rates + outputs
            if at[unknown.attrib[pointer]].is_real
        },
    )


def require_real(variable: FmuVariable) -> None:
    if variable.causality == "independent":
        raise refusal(f"is taken to be the same at all times. Leave out '{variable.name}'.")
    if not variable.is_real:
        raise refusal(
            f"has '{variable.name}' as an array, or as another type than Real or Float64. Export "
            "it as scalars of that type."
        )


def _variable(element: Element, own: Element, declared: Element) -> FmuVariable:
    attributes, is_float = declared.attrib | own.attrib, own.tag in ("Real", "Float32", "Float64")
    is_real = is_float and own.tag != "Float32" and element.find("Dimension") is None
    causality = element.get("causality", "local")
    is_parameter = causality.lower().endswith("parameter")
    usual = "continuous" if is_float else "discrete"
    return FmuVariable(
        name=element.attrib["name"],
        reference=int(element.attrib["valueReference"]),
        is_real=is_real,
        causality=causality,
        variability=element.get("variability", "fixed" if is_parameter else usual),
        start=float(attributes.get("start", 0)) if is_real else 0.0,
        nominal=abs(float(attributes["nominal"])) if is_real and "nominal" in attributes else None,
        unit=attributes.get("unit", ""),
    )


def _aliases(elements: list[Element], listed: list[FmuVariable]) -> Iterator[FmuVariable]:
    for element, variable in zip(elements, listed, strict=True):
        for alias in element.findall("Alias"):
            yield evolve(variable, name=alias.attrib["name"])


def _refuse_events(root: Element, listed: list[FmuVariable]) -> None:
    advice = "Export it without events, or write the switch in the study with if_else."
    count = int(root.get("numberOfEventIndicators", 0))
    if count or root.findall("ModelStructure/EventIndicator"):
        raise refusal(f"has events (event indicators), which are not followed. {advice}")
    discrete = [v.name for v in listed if v.variability == "discrete" and v.causality != "input"]
    discrete += [clock.attrib["name"] for clock in root.findall("ModelVariables/Clock")]
    if discrete:
        names = ", ".join(discrete[:_MOST_NAMED])
        raise refusal(f"has discrete states or clocks ({names}), which are not followed. {advice}")
