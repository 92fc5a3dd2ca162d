"""Models that are programs: when one may run, and what cannot be done without its equations."""

from __future__ import annotations

from backoff_fw._component import Component
from backoff_fw._errors import StudyError
from backoff_fw._models.model import Model
from backoff_fw._plugins.context import Run
from backoff_fw._plugins.registry import Registry

_NATIVE_CODE, _EQUATIONS = "native_code", "equations"


def check_permission(kind: type[Model], registry: Registry) -> None:
    """A study is only data, so it cannot give this permission itself."""
    if _NATIVE_CODE in kind.provides and not registry.allow_native_code:
        raise StudyError.at(
            "model.kind",
            f"the model '{kind.name}' runs native code, which can do all that you can on this "
            "computer. If you trust its file, add --allow-native-code; from Python, give "
            "registry=Registry(allow_native_code=True).",
        )


def check_equations(run: Run, model: Model) -> None:
    """Refuse whatever would have to read the equations of a model that can only be called."""
    if _NATIVE_CODE not in model.provides:
        return
    askers: dict[str, type[Component]] = {"study.method": run.method}
    askers |= {f"plugins.{role}": choice.part for role, choice in run.parts.items()}
    askers["solvers.nlp"] = run.solvers["nlp"].solver
    named = {key: f"'{asker.name}'" for key, asker in askers.items() if _EQUATIONS in asker.needs}
    if run.method.kind == "backoff" and run.study.tables.get("study", {}).get("prove"):
        named["study.prove"] = "a proof"
    if named:
        key, who = next(iter(named.items()))  # A method's own parts would only repeat it.
        why = f"needs the equations, and the model '{model.name}' can only be called"
        raise StudyError.at(key, f"{who} {why}. Choose another, or remove the key.")
