"""No offset on integrating channels, each of which has a state of its own that never rests."""

import numpy as np
import pytest
from mpc.studies import lag

import backoff_fw
from backoff_fw import Study

CALM = {"input_weight": 3.7e-4, "move_weight": 3.7e-4, "output_weight": 3.3e-4}


def drums(channels, controller=None, **outputs):
    sources = {source for row in channels.values() for source in row}
    model = {
        "kind": "transfer",
        "sample_time": 1,
        "decisions": {"target": {"min": 0, "max": 100}},
        "inputs": {
            name: {"min": -10, "max": 10, "max_move": 2} for name in sorted(sources - {"inflow"})
        },
        "disturbances": {"inflow": {"min": -5, "max": 5}},
        "outputs": {name: {"min": 20, "max": 80} | outputs.get(name, {}) for name in channels},
        "channels": {name: row | {"target": {"gain": 1}} for name, row in channels.items()},
        "objective": {"minimize": "target"},
    }
    tables = {"study": {"method": "mpc", "horizon": 60}, "controller": controller or {}}
    return Study(tables | {"model": model})


def ramp(gain, **more):
    return {"gain": gain, "integrating": True, **more}


def from_rest(study, decision, sequence):
    """How far each constraint is from its steady value, by time."""
    context = backoff_fw.check(study)
    point = context.model.steady_states.at(np.array([decision]))
    excess = context.simulator.simulate(point, np.array(sequence, dtype=float)[:, None]).excess
    return excess - excess[0]


LEVEL = {"outflow": ramp(-0.2, delay=2), "inflow": ramp(0.2)}
SLUGGISH = {"outflow": ramp(-0.3, lag=[2, 3], lead=-1), "inflow": ramp(0.1, lag=4, delay=1.5)}
SECOND = {"outflow": ramp(0.1, delay=2), "drain": ramp(-0.1, lag=2), "inflow": ramp(0.03)}


@pytest.mark.parametrize(
    "study",
    [
        drums({"level": LEVEL}),
        drums({"level": SLUGGISH}, level={"measurement_delay": 2}),
        drums({"level": LEVEL, "second": SECOND}),
        drums({"level": LEVEL, "heat": {"steam": {"gain": 2, "lag": 3}, "inflow": {"gain": 1}}}),
    ],
    ids=["drum", "lags and a late measurement", "two in series", "beside a lag"],
)
def test_every_level_returns_to_its_target(study):
    assert from_rest(study, 50, [5] * 300)[-1] == pytest.approx(0, abs=1e-6)


def test_a_swing_after_a_long_spell_costs_what_the_valve_needs():
    fall = from_rest(drums({"level": LEVEL}, CALM), 35, [5] * 150 + [-5] * 20)[:, 0].max()
    # Three samples at 2 before the outflow answers, and then 1.6 + 1.2 + 0.8 + 0.4.
    assert fall == pytest.approx(10, abs=0.01)


def test_a_totaliser_without_a_weight_leaves_no_offset():
    states = {
        "y": {"guess": 1, "rate": "(u + v + w - y) / 4"},
        "used": {"initial": 0, "rate": "v"},
    }
    study = lag(states=states, controller={"output_weight": {"used": 0}})
    assert from_rest(study, 0.5, [0.3] * 150)[-1] == pytest.approx(0, abs=1e-6)
