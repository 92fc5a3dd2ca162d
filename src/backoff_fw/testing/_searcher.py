"""Checks of a WorstCaseSearcher."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.records import WorstCase
from backoff_fw.testing import _plants as plants
from backoff_fw.testing._findings import Checks, Wrong, expect, expect_close, expect_type, words
from backoff_fw.testing._motions import searcher_checks
from backoff_fw.testing._subject import Subject

_TOLERANCE = 1e-3


def checks(subject: Subject) -> Checks:
    if subject.takes_sequences:
        yield "a worst case that changes sign at each sample", partial(_ringing, subject)
        yield "the same seed gives the same answer", partial(_seeded, subject, plants.RINGING)
        return
    yield "worst cases at mixed corners", partial(_corners, subject)
    yield "a box smaller than the model's, with one value fixed", partial(_smaller_box, subject)
    yield "a narrow peak at one of `starts`", partial(_needle, subject, 0.317, [np.array([0.317])])
    yield "a narrow peak at the nominal disturbance", partial(_needle, subject, 0.0, [])
    yield "a model without disturbances", partial(_undisturbed, subject)
    yield "the same seed gives the same answer", partial(_seeded, subject, _hill(0.2, 0.3))
    if "motions" in subject.part.provides:
        yield from searcher_checks(subject)
    if subject.takes_curves:
        yield "a scenario that cannot be simulated", partial(_failure, subject)
    if "inner_worst_cases" in subject.part.provides:
        yield "a worst case inside the box", partial(_inside, subject)


def _search(
    context: Context, box: Box | None = None, starts: Sequence[Array] = (), u: float = 1.0
) -> Sequence[WorstCase]:
    """The worst cases, once each is seen to be real."""
    layout = context.model.layout
    box, point = (
        box or Box.of(layout.disturbances),
        context.simulator.steady_state(np.full(1, float(u))),
    )
    cases = context.searcher.search(point, box, starts)
    count = len(layout.constraints)
    is_whole = isinstance(cases, Sequence) and len(cases) == count
    expect(is_whole, f"it must return a tuple with a WorstCase for each of {count} constraints")
    for row, (case, limit) in enumerate(zip(cases, layout.constraints, strict=True)):
        expect_type(f"the worst case of '{limit.name}'", case, WorstCase)
        w = expect_type("its disturbance", case.disturbance, np.ndarray)
        expect(w.shape[-1:] == box.nominal.shape, f"its disturbance has the shape {w.shape}")
        is_inside = np.all((w >= box.lower - 1e-9) & (w <= box.upper + 1e-9))
        expect(is_inside, f"the disturbance {words(w)} lies outside the box")
        peak = context.simulator.respond(point, w).peak[row]
        what = f"the excess of '{limit.name}' under the disturbance that it names"
        expect_close(what, case.excess, peak, _TOLERANCE)
    return cases


def _expect_worst(case: WorstCase, excess: float, where: object) -> None:
    expect(
        case.excess >= excess - _TOLERANCE,
        f"it misses the worst case: it gives the excess {case.excess:.5g} at "
        f"{words(case.disturbance)}, and {words(where)} gives {excess:.5g}",
    )


def _corners(subject: Subject) -> None:
    context = subject.context(plants.LOOP)
    # One searcher takes both points, which shows anything that is kept from the search before.
    for u in (1, 1.5):
        cases = _search(context, u=u)
        for row, corner in enumerate((plants.UP, plants.DOWN)):
            _expect_worst(cases[row], plants.loop_peaks(u, corner)[row], corner)
            expect_close("the time of the worst case", cases[row].time, plants.PEAK_TIME, 0.05)


def _smaller_box(subject: Subject) -> None:
    box = Box(np.array([-0.05, 0.5]), np.array([0.1, 0.5]), np.array([0, 0.5]))
    cases = _search(subject.context(plants.LOOP), box)
    for row, corner in enumerate((box.upper, box.lower)):
        _expect_worst(cases[row], plants.loop_peaks(1, corner)[row], corner)


def _hill(centre: float, width: float) -> plants.Tables:
    """The limit is broken by 0.1 at the centre, and kept by 0.4 further from it than the width."""
    limit = f"x + 0.5*max(0, 1 - abs(w - {centre}) / {width}) <= 1.4"
    return plants.lag("u - x", constraints={"high": limit})


def _needle(subject: Subject, centre: float, starts: list[Array]) -> None:
    _expect_worst(_search(subject.context(_hill(centre, 1e-3)), None, starts)[0], 0.1, centre)


def _inside(subject: Subject) -> None:
    _expect_worst(_search(subject.context(_hill(0.23, 0.4)))[0], 0.1, 0.23)


def _undisturbed(subject: Subject) -> None:
    _expect_worst(_search(subject.context(plants.lag("u - x", disturbances={})))[0], -1, [])


def _seeded(subject: Subject, study: plants.Tables) -> None:
    one, other = (_search(subject.context(study))[0].disturbance for _ in range(2))
    finding = f"it gives {words(one)}, then {words(other)}. Draw from `context.rng`"
    expect(np.array_equal(one, other), finding)


def _failure(subject: Subject) -> None:
    context = subject.context(plants.DRAINING)
    point = context.simulator.steady_state(np.ones(1))
    try:
        context.searcher.search(point, Box.of(context.model.layout.disturbances), ())
    except SimulationError:
        return
    raise Wrong("the low end of the box is unsafe, so its SimulationError must reach the caller")


def _ringing(subject: Subject) -> None:
    _expect_worst(_search(subject.context(plants.RINGING))[0], 0.2 - 1, [0.1, -0.1] * 15)
