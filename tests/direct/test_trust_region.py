import numpy as np
import pytest
from support import example

from backoff_fw import check
from backoff_fw.api import Iterate, TrustRegion


def test_a_curvature_that_is_not_there_is_forgotten():
    """A step across a kink once left so much of it that the later ones crawled."""
    context = check(example("overshoot"))
    start = Iterate(context, np.array([0.5]), [context.box.upper])
    region = TrustRegion(start, np.ones(1), np.zeros(1))
    region._hessian += 1e5
    assert region.run(20)
    assert region.iterate.point.objective == pytest.approx(0.84734, abs=1e-5)
