"""Checks of a StabilityAnalyzer."""

from functools import partial
from typing import get_args

import numpy as np

from backoff_fw._control.predictive_loop import PredictiveLoop
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._plugins.records import ClosedLoop, Stability, Verdict
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import Checks, expect, expect_close, expect_type
from backoff_fw.testing._subject import Subject

_HARMLESS = ("stable", "no_instability_found")

_QDMC: plants.Tables = {
    "study": {"kind": "stability", "disturbance": 0.1},
    "model": {
        "kind": "transfer",
        "sample_time": 1,
        "inputs": {"v": {"min": -1, "max": 1}},
        "channels": {"y": {"v": {"gain": 1, "lag": 1}}},
    },
    "controller": {"kind": "qdmc", "prediction_horizon": 2, "control_horizon": 1},
}


def checks(subject: Subject) -> Checks:
    if "predictive_loops" in subject.part.provides:
        loop = partial(_predictive, subject)
        yield "a loop that is stable at every limit", partial(loop, 0.5, 0.4, 3.0, is_stable=True)
        yield "a gain that is too high", partial(loop, 0.5, 2.0, 0.1, is_stable=False)
        yield "a loop that is lost at its limit", partial(loop, 2.0, 2.0, 3.0, is_stable=False)
        return
    rest = partial(_at_rest, subject)
    yield "a damped loop", partial(rest, plants.LOOP, 1.0, -0.3)
    growing = {"x": {"guess": 1, "rate": "v"}, "v": {"guess": 0, "rate": "u + w - x + 0.2*v"}}
    yield "a growing oscillation", partial(rest, plants.lag("", states=growing), 1.0, 0.1)
    feedback = plants.lag("u + z - x", unknowns={"z": {"equation": "z == 3*x + w"}})
    yield "feedback through an unknown", partial(rest, feedback, 1.0, 2.0)
    if "delays" in subject.part.provides:  # The real part of Lambert's W(-2).
        yield (
            "a loop that its dead time makes unstable",
            partial(rest, plants.lag("u + w - 2*delay(x, 1)"), 1.0, 0.172816),
        )
    if subject.takes_curves:
        turning = plants.lag("(u - 2) * (x - 1) + w")
        yield "a plant that is stable at the given point", partial(rest, turning, 0.5, -1.5)
        yield "the same plant where it is unstable", partial(rest, turning, 2.5, 0.5)


def _expect_verdict(answer: object, is_stable: bool) -> Stability:
    found = expect_type("the answer", answer, Stability)
    expect(found.verdict in get_args(Verdict), f"the verdict must be one of {get_args(Verdict)}")
    truth = "stable" if is_stable else "unstable"
    finding = f"the verdict is '{found.verdict}', and the loop is {truth}"
    expect((found.verdict in _HARMLESS) == is_stable, finding)
    expect(found.reason, "`reason` must say what the verdict rests on")
    return found


def _at_rest(subject: Subject, study: plants.Tables, u: float, growth_rate: float) -> None:
    context = subject.context(study)
    loop = ClosedLoop(point=context.model.steady_states.at(np.array([u])))
    found = _expect_verdict(context.analyzer.analyze(loop), growth_rate < 0)
    if found.growth_rate is not None:
        expect_close("`growth_rate`", found.growth_rate, growth_rate, 1e-2)


def _predictive(subject: Subject, pole: float, gain: float, size: float, is_stable: bool) -> None:
    """`z+ = pole z + v + d`, where the QP gives `v = clip(-gain z, -1, 1)` and `|d| <= size`."""
    one = np.ones((1, 1))
    loop = PredictiveLoop(
        A=pole * one,
        B=one,
        E=one,
        disturbances=Variables([Variable("d", lower=-size, upper=size)]),
        hessian=one,
        cost_by_state=gain * one,
        rows=one,
        rows_by_state=0 * one,
        lower=-one[0],
        upper=one[0],
        labels=("v(k)",),
        signals={"z": one[0]},
    )
    _expect_verdict(subject.context(_QDMC).analyzer.analyze(ClosedLoop(predictive=loop)), is_stable)
