"""What is tried before no point is called safe, and what an answer must not depend on."""

import numpy as np
import pytest
from mpc.studies import COMPLETE, lag, tank

import backoff_fw
from backoff_fw import Study
from backoff_fw.control import Tuning
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.tuner import Tuner


def test_a_calm_valley_far_from_the_nominal_optimum_is_found():
    # The upset is too strong but near u = 0.3. It has a lesser dip at the nominal optimum, 2.
    upset = "(9 - 8.5 * exp(-((u - 0.3) / 0.25)**2) - 2 * exp(-(u - 2)**2))"
    study = lag(
        states={"y": {"guess": 0, "rate": f"({upset} * w + v - y) / 2"}},
        constraints={"band": "-0.25 <= y <= 0.25"},
        decisions={"u": {"min": 0, "max": 2, "guess": 1.9}},
        controller=COMPLETE | {"correction": 0},
        horizon=5,
    ).with_values({"study.beyond_horizon": False})
    result = backoff_fw.run(study)
    assert result.status == "solved"
    assert 0.3 < result["backoff"]["objective"] < 0.45


def narrow_band():
    """An offset-free MPC needs 0.2 on each side of the level, and one with an offset 0.1."""
    tuning = {key: value for key, value in COMPLETE.items() if key != "correction"}
    return tank(
        model__constraints__rim="0.72 <= level <= 1", controller=tuning | {"move_weight": 0}
    )


def test_the_last_search_finds_a_safe_tuning_where_the_first_ones_are_stuck(monkeypatch):
    monkeypatch.setattr(Tuner, "best", lambda tuner, *_, **__: tuner._loop.tuning)
    result = backoff_fw.run(narrow_band())
    assert result["backoff"]["objective"] == pytest.approx(0.9, abs=0.02)
    assert result["backoff"]["objective"] < 0.9 and result["verification"]["passed"]
    assert any("Few tunings" in warning for warning in result["warnings"])
    assert [row["price"] for row in result["constraints"]] == [None, None]


def test_the_last_resort_takes_the_weight_off_outputs_without_limits():
    outputs = {"y": {"value": "y", "max": 1}, "twice": {"value": "2 * y"}, "v_seen": {"value": "v"}}
    context = backoff_fw.check(lag(outputs=outputs).with_values({"controller": {}}))
    loop = LoopFactory(context).at(context.model.steady_states.at([0.0]))
    usual, last = (
        np.array([*one.table()["output_weight"].values()])
        for one in (loop, loop.retuned(Tuning({"output_weight": 1e-4})))
    )
    assert last / usual == pytest.approx([1, 1, 1e-4])


def test_the_offset_is_accepted_where_nothing_else_is_safe():
    result = backoff_fw.run(narrow_band())
    assert result["backoff"]["objective"] == pytest.approx(0.9, abs=2e-3)
    assert result["controller"]["correction"] == 0
    assert any("leaves an offset" in warning for warning in result["warnings"])


def column(names, units, order):
    """Each variable is measured in its own unit, and `order` is -1 for tables written backwards."""
    top, bottom, feed, split, reflux, upset = names
    size = dict(zip(names, units, strict=True))

    def ranges(*entries):
        return {n: {"min": a * size[n], "max": b * size[n]} for n, a, b in entries[::order]}

    def row(output, *entries):
        return {
            source: {"gain": gain * size[output] / size[source], "lag": lag, "delay": delay}
            for source, gain, lag, delay in entries[::order]
        }

    rows = [
        (
            top,
            row(top, (feed, 2, 0, 0), (split, 1, 0, 0), (reflux, 1.5, 1, 0.5), (upset, 0.4, 1, 0)),
        ),
        (bottom, row(bottom, (feed, 1, 0, 0), (split, -2, 0, 0), (upset, 0.2, 1, 1.5))),
    ]
    model = {
        "kind": "transfer",
        "sample_time": 1,
        "decisions": ranges((feed, -1, 1), (split, -1, 1)),
        "inputs": ranges((reflux, -0.2, 0.2)),
        "disturbances": ranges((upset, -1, 1)),
        "outputs": ranges((top, -1, 1), (bottom, -1, 1)),
        "channels": dict(rows[::order]),
        "objective": {"maximize": f"{feed} / {size[feed]} + 0.1 * {split} / {size[split]}"},
    }
    # What is left open is tuned in the plant's own units.
    controller = {"correction": 1, "prediction_horizon": 3, "input_weight": 0, "tightening": 0}
    controller["output_weight"] = {top: size[top] ** -2, bottom: 0}
    return Study(
        {"study": {"method": "mpc", "horizon": 8}, "model": model, "controller": controller}
    )


def test_the_answer_is_the_same_in_other_units_names_and_order():
    usual = backoff_fw.run(
        column(["top", "bottom", "feed", "split", "reflux", "upset"], [1] * 6, 1)
    )
    units = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 6)).tolist()
    other = backoff_fw.run(column(["z", "y", "x", "c", "b", "a"], units, -1))
    assert other["policies"] == pytest.approx(usual["policies"], rel=1e-5)
    # The cushion is at least 0.5 % of the cost of safety, and searches differ by as much.
    assert other["cost"] == pytest.approx(usual["cost"], rel=5e-3)
