"""What a model holds, and a method does not use."""

from __future__ import annotations

from collections.abc import Container, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase

import numpy as np

from backoff_fw._arrays import Mask
from backoff_fw._errors import Mistake, StudyError
from backoff_fw._models.dependence import moves, reaches, read_from
from backoff_fw._models.model import Model
from backoff_fw._models.uncertainty import joined
from backoff_fw._plugins.context import Run
from backoff_fw._plugins.late_measurements import late_loops, read_by_loops
from backoff_fw._plugins.method import MODEL_FEATURES, Method
from backoff_fw._study.settings import BackoffSettings

# For a word that `Method.features_used` may lack: the keys that are then idle, and what that means.
_FEATURES = {
    "gain_errors": (
        ["model.channels.*.gain_error"],
        "takes the nominal gains, and its answer does not hold against errors in them.",
    ),
    "disturbances": (
        ["model.disturbances", "model.E", "model.uncertainty"],
        "does not apply the model's disturbances, and its answer does not hold against them.",
    ),
    "constraints": (
        ["model.constraints"],
        "keeps only the min and max of inputs and outputs, so other limits may be broken.",
    ),
    "decisions": (["model.decisions", "model.S"], "takes the plant with its decisions at zero."),
    "objective": (["model.objective"], "chooses no operating point."),
}
_NAMES = ("model.parameters.", "model.definitions.")
_MEASUREMENTS = ("model.outputs.*.measurement_delay", "model.outputs.*.measured")
_BACKOFF_KEYS = (
    "model.disturbances.*.motion",
    "model.disturbances.*.max_rate",
    "model.disturbances.*.std",
    "model.disturbances.*.correlation_time",
    "model.uncertainty",
)
_DESCRIBING = {"check", "summarize", "charts"}  # These do not change what a method uses.


def declared_uses(method: type[Method]) -> frozenset[str] | None:
    """`features_used`, unless a subclass has added what may use more."""
    for kind in method.__mro__:
        if "features_used" in vars(kind):
            break
        code = (name for name, member in vars(kind).items() if hasattr(member, "__get__"))
        if set(code) - _DESCRIBING - {"__dict__", "__weakref__"} or vars(kind).get("controllers"):
            return None
    return method.features_used


def note_unused_model(run: Run, model: Model) -> None:
    """Warn of what the method leaves out, and of what reaches nothing that it looks at."""
    uses = declared_uses(run.method)
    run.leave_out(_guesses_outside(run, model), "It is outside its range, whose end stands for it.")
    if uses is None:
        _note_dead_ends(run, model, MODEL_FEATURES)
        return
    for feature, (patterns, consequence) in _FEATURES.items():
        if feature not in uses:
            why = f"The method '{run.method.name}' {consequence}"
            run.leave_out(_written(run, *patterns), why)
            run.leave_out(_channels_from(run, model, feature), why)
            own = [key for key in model.keys_read if key.startswith(f"model.{feature}.")]
            served = read_from(model.keys_read, own)
            run.leave_out([key for key in _idle_names(model, uses, *_NAMES) if key in served], why)
    if not issubclass(run.method.Settings, BackoffSettings):
        why = f"The method '{run.method.name}' takes only the range of each disturbance."
        run.leave_out(_written(run, *_BACKOFF_KEYS), why)
    if "objective" not in uses:
        guessed = [key.removesuffix("guess") for key in _written(run, "model.decisions.*.guess")]
        ends = [key + end for key in guessed for end in ("min", "max")]
        why = "No range is searched: a decision stays at its guess, brought into its range."
        run.leave_out([key for key in ends if key in run.key_log.written], why)
    note_unused_control(run, model, uses)
    if not model.layout.states.size:
        keys = _written(run, "study.horizon", "study.beyond_horizon")
        run.leave_out(keys, "A model without states has no response in time.")
    _note_dead_ends(run, model, uses)


def note_unused_control(run: Run, model: Model, uses: Container[str]) -> None:
    """Warn of inputs that nothing moves, and measurements that nothing sees, or refuse them."""
    layout, name = model.layout, run.method.name
    why = (
        f"The method '{name}' holds the inputs at zero and measures nothing. Its answer is for "
        "the equations as they stand, and does not hold with a controller or dead time added."
    )
    if "inputs" not in uses:
        keys = [f"model.inputs.{variable.name}" for variable in layout.inputs]
        keys += _written(run, "model.inputs.*.delay", *["model.sample_time"] * (not layout.sampled))
        run.leave_out(keys, why)
    late = late_loops(model)
    if "measurements" in uses:
        run.warnings += [
            f"{key} delays only what the method's controller sees. The equations seem to act on "
            "this output too, and at once: the answer does not hold if they see it late."
            for key in late
        ]
        unseen = [y.name for y in layout.outputs if not y.measured and np.any(y.delay)]
        keys = [f"model.outputs.{name}.measurement_delay" for name in unseen]
        run.leave_out(keys, "An output with measured = false is not seen at any time.")
    elif late:
        message = (
            f"cannot be used by the method '{name}', and the equations seem to act on this output: "
            "a loop that is safe without its delay may be unstable with it. Write delay(x, time) "
            "where the equations read it, or name the output in the `measure` of a loop in "
            "[model.loops]. Remove the key if no loop sees it."
        )
        raise StudyError(*(Mistake(key, message) for key in late))
    else:
        keys, read = _written(run, *_MEASUREMENTS), read_by_loops(model)
        run.leave_out([key for key in keys if key.split(".")[2] not in read], why)
        run.leave_out(_idle_names(model, uses, "model.outputs."), why)


def _note_dead_ends(run: Run, model: Model, uses: Container[str]) -> None:
    shown = ["excess", *["outputs"] * ("measurements" in uses)]
    values = ["dynamics", "residuals", *shown]
    all_values = [*values, *["objective"] * ("objective" in uses)]
    if "objective" in (declared_uses(run.method) or ()):
        # A back-off judges the limits alone, unless it takes its objective at the worst.
        shown += ["objective"] * model.layout.worst_objective
        upsetting, moving = moves(model, "disturbances", shown), reaches(model, "inputs", values)
    else:
        upsetting, moving = (reaches(model, s, all_values) for s in ("disturbances", "inputs"))
    if uncertainty := model.layout.disturbances.uncertainty:
        for _, joint in joined(uncertainty.reads):  # Each of these bounds the others.
            upsetting[joint] = upsetting[joint].any()
    why = (
        "It reaches no limit, so the answer does not hold against it. Put it where it acts: in "
        "steady() and in the objective a disturbance keeps its nominal value."
    )
    if model.layout.worst_objective:
        why = (
            "It reaches no limit and not the objective, so the answer does not hold against it. "
            "Put it where it acts: in steady() a disturbance keeps its nominal value."
        )
    run.leave_out(_idle(model, "disturbances", upsetting), why)
    why = "No equation or limit depends on that. Put it into one, or remove it."
    run.leave_out(_idle(model, "inputs", moving), why)
    run.leave_out(_idle(model, "decisions", reaches(model, "decisions", all_values)), why)
    run.leave_out(_idle_names(model, uses, *_NAMES), why)


def _guesses_outside(run: Run, model: Model) -> Iterator[str]:
    for u in model.layout.decisions:
        for key in _written(run, f"model.decisions.{u.name}.guess"):
            with suppress(LookupError, TypeError, ValueError):  # Only plain figures are compared.
                guess = np.asarray(run.study.tables["model"]["decisions"][u.name]["guess"], float)
                if np.any((guess < u.lower) | (guess > u.upper)):
                    yield key


def _idle(model: Model, role: str, reached: Mask) -> Iterator[str]:
    """The keys of the variables that are not `reached`, or of their elements where some are."""
    variables = getattr(model.layout, role)
    for name, span in variables.spans.items():
        labels = np.array(variables.labels[span])[~reached[span]] if reached[span].any() else [name]
        yield from (f"model.{role}.{label}" for label in labels)


def _idle_names(model: Model, uses: Container[str], *tables: str) -> list[str]:
    """The keys in these tables that nothing in use reads."""
    outputs = model.layout.outputs
    passive = ["parameters", "definitions", "outputs"]
    passive += [table for table in ("objective", "constraints") if table not in uses]
    prefixes = tuple(f"model.{table}." for table in passive)
    roots = [key for key in model.keys_read if not key.startswith(prefixes)]
    limited = np.isfinite(outputs.lower) | np.isfinite(outputs.upper)
    roots += [
        f"model.outputs.{name}"
        for name, span in outputs.spans.items()
        if "measurements" in uses or limited[span].any() or name in read_by_loops(model)
    ]
    read = read_from(model.keys_read, roots)
    return [key for key in model.keys_read if key.startswith(tables) and key not in read]


def _channels_from(run: Run, model: Model, role: str) -> list[str]:
    """The channels of a transfer model whose source has this role, if it is one."""
    sources = getattr(model.layout, role).labels if role in ("decisions", "disturbances") else ()
    channels = (key.removesuffix(".gain") for key in _written(run, "model.channels.*.gain"))
    return [key for key in channels if key.rpartition(".")[2] in sources]


def _written(run: Run, *patterns: str) -> list[str]:
    return [key for key in run.key_log.written if any(fnmatchcase(key, p) for p in patterns)]
