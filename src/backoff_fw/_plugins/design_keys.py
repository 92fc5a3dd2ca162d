"""Keys that change a study's question, and so need a method that says that it knows them."""

from __future__ import annotations

from backoff_fw._errors import Mistake, StudyError
from backoff_fw._models.layout import delay_key
from backoff_fw._models.model import Model
from backoff_fw._plugins.context import Run
from backoff_fw._plugins.model_use import declared_uses


def check_design_keys(run: Run, model: Model) -> None:
    """A back-off that would ignore one is refused. Other kinds of study get a warning."""
    layout, uses = model.layout, declared_uses(run.method) or ()
    if layout.dead_times.any() and "delays" not in uses:
        message = (
            f"has a dead time, which the method '{run.method.name}' cannot take: it has no "
            "'delays' among its features. Choose another method."
        )
        raise StudyError.at(delay_key(layout), message)
    asked = {
        f"model.decisions.{u.name}.adjustable": "recourse" for u in layout.decisions if u.adjustable
    }
    asked |= {
        f"model.decisions.{u.name}.integer": "integers" for u in layout.decisions if u.integer
    }
    if layout.worst_objective:
        asked["model.objective.case"] = "worst_objective"
    if "study.flexibility" in run.key_log.written and run.study.tables["study"]["flexibility"]:
        asked["study.flexibility"] = "flexibility"
    unknown = {key: word for key, word in asked.items() if word not in uses}
    if run.method.kind != "backoff":
        keys = [key for key, word in unknown.items() if word == "recourse" or "objective" in uses]
        run.leave_out(keys, f"The method '{run.method.name}' finds no back-off.")
    elif unknown:
        message = (
            f"cannot be used by the method '{run.method.name}', which has no '{{}}' among its "
            'features. Use method = "direct", or remove the key.'
        )
        raise StudyError(*(Mistake(key, message.format(word)) for key, word in unknown.items()))
