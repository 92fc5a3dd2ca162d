"""The conformance kit, on a searcher that says it keeps to a set and does not."""

import pytest
from attrs import evolve

from backoff_fw.testing import ConformanceError, check_plugin
from backoff_fw_direct.searchers import Corners


class Careless(Corners):
    name = "careless"
    provides = frozenset({"uncertainty_sets"})

    def search(self, point, box, starts=()):
        return super().search(point, evolve(box, uncertainty=None), starts)


def test_a_searcher_that_ignores_the_set_is_found_out():
    with pytest.raises(ConformanceError, match="fails 4 of") as raised:
        check_plugin(Careless)
    assert "lies outside the uncertainty set" in str(raised.value)
    assert "it simulates what the set leaves out" in str(raised.value)
