from pathlib import Path

import backoff_fw
import pytest
from backoff_fw.testing import check_plugin

from backoff_fw_template.searcher import RectangleSearcher

STUDY = Path(__file__).parents[1] / "study.toml"


def test_it_keeps_the_contract_of_its_interface():
    check_plugin(RectangleSearcher)


def test_a_study_that_names_it_gets_the_known_answer():
    result = backoff_fw.run(STUDY)
    assert result.status == "solved"
    assert result["provenance"]["parts"]["searcher"]["name"] == RectangleSearcher.name
    assert result["backoff"]["decisions"]["duty"] == pytest.approx(78, abs=1e-3)
