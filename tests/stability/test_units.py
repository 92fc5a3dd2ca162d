"""A verdict is the loop's, whatever its units, its names and the order of its tables."""

import pytest
from disguises import disguised, draw

import backoff_fw

REGISTRY = backoff_fw.Registry()


def findings(tables):
    result = backoff_fw.run(backoff_fw.Study(tables), registry=REGISTRY)
    sets = result["active_sets"]
    radii = sorted(entry["radius"] for entry in sets)
    figures = [*result["approximation"].values(), result["infeasible_share"], *radii]
    return (result["verdict"], result["certificate"], len(sets)), figures


@pytest.mark.parametrize("seed", [2, 3, 4, 5, 10, 11, 28])
def test_units_names_and_order_change_no_finding(seed):
    _, tables = draw("stability", seed)
    tables["plugins"] = {"analyzer": {"runs": 16}}
    del tables["controller"]["coefficients"]
    (words, figures), expected = findings(disguised(tables, seed)[0]), findings(tables)
    assert words == expected[0] and figures == pytest.approx(expected[1], abs=1e-5)
