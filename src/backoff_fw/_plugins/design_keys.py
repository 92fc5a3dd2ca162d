"""Keys that change a study's question, and so need a method that says that it knows them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backoff_fw._errors import Mistake, StudyError
from backoff_fw._models.choices import count_choices
from backoff_fw._models.layout import Variables, delay_key
from backoff_fw._models.model import Model
from backoff_fw._plugins.context import Run
from backoff_fw._plugins.model_use import declared_uses

MAX_CHOICES = 1024  # Each takes a nominal optimum, so these take minutes on a small plant.


def check_design_keys(run: Run, model: Model) -> None:
    """A back-off that would ignore one is refused. Other kinds of study get a warning."""
    layout, uses = model.layout, declared_uses(run.method) or ()
    if layout.dead_times.any() and "delays" not in uses:
        message = (
            f"has a dead time, which the method '{run.method.name}' cannot take: it has no "
            "'delays' among its features. Choose another method."
        )
        raise StudyError.at(delay_key(layout), message)
    if mistakes := list(_of_integers(run, layout.decisions)):
        raise StudyError(*mistakes)
    _check_noise(run, layout.disturbances)
    asked = {
        f"model.decisions.{u.name}.adjustable": "recourse" for u in layout.decisions if u.adjustable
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


def _check_noise(run: Run, disturbances: Variables) -> None:
    """A method that knows nothing of noise would take it for a range, or for no disturbance."""
    uses, name, mistakes = declared_uses(run.method), run.method.name, []
    if not any(w.motion == "random" for w in disturbances):
        keys = ["study.confidence"] * ("study.confidence" in run.key_log.written)
        run.leave_out(keys, 'No disturbance has motion = "random": the limits must always hold.')
    for w in disturbances:
        key = f"model.disturbances.{w.name}"
        if w.motion != "random":
            keys = [
                k for k in (f"{key}.std", f"{key}.correlation_time") if k in run.key_log.written
            ]
            run.leave_out(keys, 'Only motion = "random" takes that: the answer is for the range.')
        elif not np.all(np.greater(w.correlation_time, 0)):
            mistakes.append(Mistake(key, "is random, and needs a `correlation_time` above 0."))
        elif "noise" in (uses or ()):
            continue
        elif run.method.kind == "backoff":
            message = (
                f"is \"random\", which the method '{name}' cannot take: it has no 'noise' among "
                'its features. Use method = "direct" on an `ode` model, or give a range and '
                "another motion."
            )
            mistakes.append(Mistake(f"{key}.motion", message))
        elif (uses is None or "disturbances" in uses) and np.all(w.lower == w.upper):
            message = f"is random, but the method '{name}' takes only a range. Give min and max."
            mistakes.append(Mistake(key, message))
    if mistakes:
        raise StudyError(*mistakes)


def _of_integers(run: Run, decisions: Variables) -> Iterator[Mistake]:
    """A back-off is given one choice at a time. Any other method must stay at the guess."""
    integers = {f"model.decisions.{u.name}": u for u in decisions if u.integer}
    uses, name = declared_uses(run.method), run.method.name
    for key, u in integers.items():
        count = count_choices(Variables([u]))
        if u.adjustable:
            message = "cannot go with `adjustable`, whose settings are continuous. Remove one."
            yield Mistake(f"{key}.integer", message)
        elif count < 1:
            yield Mistake(key, "has no whole number from its min to its max. Widen that range.")
        elif run.method.kind == "backoff":
            if not np.isfinite(np.subtract(u.upper, u.lower)).all():
                yield Mistake(key, "is an integer, so each choice is tried. Give a min and a max.")
        elif uses is None or "objective" in uses:
            message = f"cannot be used by the method '{name}', which may choose a fraction."
            yield Mistake(f"{key}.integer", f"{message} Remove it, or find a back-off.")
        elif "decisions" in uses and np.any(np.mod(u.nominal, 1)):
            message = (
                f"is held at its guess by the method '{name}'. Give a whole number as `guess`."
            )
            yield Mistake(key, message)
        elif "decisions" in uses:
            run.leave_out([f"{key}.integer"], f"The method '{name}' holds a decision at its guess.")
    bounded = Variables(
        u for u in integers.values() if np.isfinite(np.subtract(u.upper, u.lower)).all()
    )
    if run.method.kind == "backoff" and (count := count_choices(bounded)) > MAX_CHOICES:
        message = (
            f"the integers allow {count:.6g} choices, which is past the limit of {MAX_CHOICES}. "
            "Narrow their ranges, or let a large count be continuous and round it with `verify`."
        )
        yield Mistake(next(iter(integers)), message)
