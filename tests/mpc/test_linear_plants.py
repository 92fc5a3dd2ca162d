"""What a linear plant is spared, against the plain way."""

import numpy as np
import pytest
from mpc.studies import random_plant

import backoff_fw
from backoff_fw.control import Tuning
from backoff_fw_mpc import kalman_filter, prediction
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.loop_iterate import LoopIterate
from backoff_fw_mpc.lqr import lqr
from backoff_fw_mpc.sequences import random_sequences


def iterate_at(context, decisions):
    loops = LoopFactory(context)
    sequences = random_sequences(loops.motions, 12, 4, np.random.default_rng(0))
    return LoopIterate(loops, np.zeros(len(context.model.layout.constraints)), decisions, sequences)


def checked(seed):
    return backoff_fw.check(random_plant(seed, 12).with_values({"controller.tightening": 0}))


def near_a_limit(seed):
    context = checked(seed)
    plant = iterate_at(context, np.zeros(2)).loop.plant
    slopes = iterate_at(context, np.ones(2)).at_rest + plant.margins
    return context, np.full(2, 0.99 * min((plant.margins / slopes)[slopes > 0]))


@pytest.mark.parametrize("seed", [3, 5])
def test_one_run_gives_the_gradients_that_differences_do(seed):
    context, decisions = near_a_limit(seed)
    iterate = iterate_at(context, decisions)
    pairs, before = [*np.ndindex(iterate.peaks.shape)], context.counts["simulations"]
    gradients = np.array([iterate.gradient(*pair) for pair in pairs])
    assert context.counts["simulations"] - before == len(iterate.scenarios)
    assert gradients.any()
    for index, step in enumerate(1e-7 * np.eye(2)):
        other = iterate_at(context, decisions + step)
        changes = [other.rise(*pair) - iterate.rise(*pair) for pair in pairs]
        assert gradients[:, index] == pytest.approx(np.divide(changes, 1e-7), abs=1e-4)


def test_a_controller_is_designed_once_for_all_points(monkeypatch):
    context, decisions = near_a_limit(3)
    fresh = iterate_at(checked(3), 0.99 * decisions)
    designs = []
    for module in (kalman_filter, prediction):
        monkeypatch.setattr(module, "lqr", lambda *given: designs.append(1) or lqr(*given))
    assert iterate_at(context, 0.99 * decisions).peaks == pytest.approx(fresh.peaks, abs=1e-12)
    assert not designs
    context.tuning = Tuning({"move_weight": 1})
    assert iterate_at(context, 0.99 * decisions).peaks != pytest.approx(fresh.peaks, abs=1e-6)
    assert len(designs) == 1


def column(band):
    """A small relative of the Shell fractionator: a late end point, and two quick temperatures."""

    def lags(**channels):
        return {
            name: dict(zip(("gain", "lag", "delay"), c, strict=True))
            for name, c in channels.items()
        }

    model = {
        "kind": "transfer",
        "sample_time": 5,
        "decisions": {"draw": {"min": -0.5, "max": 0.5}},
        "inputs": {"trim": {"min": -1, "max": 1, "max_move": 0.25}},
        "disturbances": {"duty": {"min": -0.5, "max": 0.5}},
        "outputs": {"end_point": {"min": -band, "max": band}, "top": {}, "side": {}},
        "constraints": {"draw_range": "-0.5 <= draw + trim <= 0.5"},
        "objective": {"minimize": "draw"},
        "channels": {
            "end_point": lags(draw=(5.7, 15, 9), trim=(5.7, 15, 9), duty=(1.8, 10, 10)),
            "top": lags(trim=(1.6, 9, 2), duty=(1.3, 6, 0)),
            "side": lags(trim=(2.4, 8, 7), duty=(-1.3, 2, 0)),
        },
    }
    study = {"method": "mpc", "horizon": 40}
    return backoff_fw.Study(
        {"study": study, "plugins": {"searcher": {"walkers": 6}}, "model": model}
    )


def test_a_column_with_outputs_that_have_no_limits():
    result = backoff_fw.run(column(0.5))
    assert result.status == "solved"
    assert result["policies"]["foresight"] < result["backoff"]["objective"] < 0
