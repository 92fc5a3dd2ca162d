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
