"""Checks of a WorstCaseSearcher that provides "uncertainty_sets"."""

from functools import partial

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import Checks, Wrong, expect, words
from backoff_fw.testing._searcher import _expect_worst, _search
from backoff_fw.testing._subject import Subject

_ELLIPSE = "a^2 + (2*(b - 0.5))^2"
_ON_THE_ELLIPSE = 0.1 * np.sqrt([0.5, 0.125]) * [1, -1]
# The inequalities, and how far the worst case of the upper limit of `LOOP` lies from nominal.
_SETS = {
    "an ellipse": ({"set": f"{_ELLIPSE} <= 0.01"}, _ON_THE_ELLIPSE),
    "a budget": ({"set": "abs(a) + abs(b - 0.5) <= 0.13"}, np.array([0.03, -0.1])),
    "a flat set": ({"set": "0 <= a - (b - 0.5) <= 0"}, np.array([-0.1, -0.1])),
}


def checks(subject: Subject) -> Checks:
    if "uncertainty_sets" not in subject.part.provides:
        return
    if subject.takes_sequences:
        yield "a sequence within an uncertainty set", partial(_ringing, subject)
        return
    for name, (inequalities, move) in _SETS.items():
        study = plants.changed(plants.LOOP, uncertainty=inequalities)
        yield f"a worst case on the edge of {name}", partial(_on_the_edge, subject, study, move)
    if subject.takes_curves:
        yield "a plant that fails outside its uncertainty set", partial(_fragile, subject)


def _expect_in_the_set(subject: Subject, study: plants.Tables, excess: float, at: object) -> None:
    context = subject.context(study)
    cases = _search(context, context.box)
    for case in cases:
        is_inside = context.box.contains(case.disturbance).all()
        finding = f"the disturbance {words(case.disturbance)} lies outside the uncertainty set"
        expect(is_inside, f"{finding}. Use `box.nearest` and `box.farthest`")
    _expect_worst(cases[0], excess, at)


def _on_the_edge(subject: Subject, study: plants.Tables, move: Array) -> None:
    worst = np.array([0, 0.5]) + move
    _expect_in_the_set(subject, study, plants.loop_peaks(1, worst)[0], worst)


def _fragile(subject: Subject) -> None:
    study = plants.changed(
        plants.LOOP,
        uncertainty=_SETS["an ellipse"][0],
        constraints={"high": "x <= 2", "root": f"sqrt(0.0101 - ({_ELLIPSE})) <= 1"},
    )
    try:
        _on_the_edge(subject, study, _ON_THE_ELLIPSE)
    except SimulationError as error:
        raise Wrong(f"it simulates what the set leaves out, and there {error}") from None


def _ringing(subject: Subject) -> None:
    study = plants.changed(plants.RINGING, uncertainty={"set": "w^2 <= 0.0025"})
    _expect_in_the_set(subject, study, 0.1 - 1, [0.05, -0.05] * 15)
