"""An FMU is replayed as the same plant is when a study writes it out."""

import pytest
from fmu.plants import TANK, TANK_STUDY, fmu_study, ode_study
from replay.records import limit, write

from backoff_fw import replay


def test_the_same_replay_as_in_toml(tmp_path, tank, trusting):
    data = write(tmp_path, [0, 40, 90, 200], upset=[-0.1, 0.2, -0.2, 0.1])
    found, expected = (
        limit(replay(study, data, {"inflow": 0.5}, registry=trusting), "rim", "nominal")
        for study in (fmu_study(tank, TANK_STUDY), ode_study(TANK, TANK_STUDY))
    )
    assert expected["time_beyond"] > 0
    for key in ("excess", "time_beyond"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)
