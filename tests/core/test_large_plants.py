"""Sparse linear algebra gives what dense linear algebra gives."""

import numpy as np
import pytest
from scipy import sparse
from support import ode_study

from backoff_fw import check
from backoff_fw._models import matrices
from backoff_fw._models.integrators import left_null_space
from backoff_fw._models.spectrum import outer_eigenvalues
from backoff_fw.api import Algebra, ClosedLoop
from backoff_fw_direct.band import Band
from backoff_fw_direct.stand_in import is_smooth_at

CELLS = 31


def ring(rng, size=80):
    """Lags with backmixing and a recycle, with couplings of any sign, in wild units."""
    matrix = np.diag(-rng.uniform(2, 3, size))
    for offset in (-1, 1, size - 1):
        matrix += np.diag(rng.uniform(-1, 1, size - abs(offset)), offset)
    units = 10 ** rng.uniform(-3, 3, size)
    return matrix * units / units[:, None]


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_blocks_in_series_give_every_eigenvalue(form):
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(n, n)) for n in (1, 2, 2, 70, 3, 1, 5, 2)]
    matrix = sparse.block_diag(blocks).toarray()
    matrix += np.tril(rng.normal(size=matrix.shape), -1) * (matrix == 0)
    order = rng.permutation(len(matrix))
    found = outer_eigenvalues(form(matrix[order][:, order]))
    expected = np.concatenate([np.linalg.eigvals(block) for block in blocks])
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(expected))


@pytest.mark.parametrize("seed", range(5))
def test_bounds_stand_only_for_a_block_that_is_stable(seed):
    matrix = ring(np.random.default_rng(seed))
    poles = np.linalg.eigvals(matrix)
    slowest, fastest = outer_eigenvalues(matrix)
    assert poles.real.max() <= slowest < 0 and abs(poles).max() <= -fastest < 6
    # For positive couplings the bound is tight, so only this case can test its edge.
    for block in (matrix, abs(matrix) + 2 * np.diag(matrix.diagonal())):
        edge = np.linalg.eigvals(block).real.max()
        for rate in (1e-7, 0):
            found = outer_eigenvalues(block + (rate - edge) * np.eye(len(block)))
            assert found.size == len(block)
            assert found.real.max() == pytest.approx(rate, abs=1e-10)


@pytest.mark.parametrize("count", [0, 1, 9])
def test_the_sparse_null_space_is_the_dense_one(count):
    matrix = ring(np.random.default_rng(0))
    matrix[:count] = matrix[20 : 20 + count] - 3 * matrix[40 : 40 + count]
    found, expected = left_null_space(sparse.csc_array(matrix)), left_null_space(matrix)
    assert found.shape == expected.shape == (len(matrix), count)
    assert expected @ np.linalg.lstsq(expected, found)[0] == pytest.approx(found, abs=1e-8)


@pytest.mark.parametrize("row", [[0, 0], [2, 4], [np.inf, 1]])
def test_a_singular_sparse_system_gives_no_number(row):
    matrix = sparse.csc_array(np.array([[1.0, 2], row]))
    with np.errstate(all="ignore"):
        assert np.isnan(matrices.solve_balanced(matrix, np.ones(2))).all()


@pytest.fixture(autouse=True)
def _few_states_count_as_many(monkeypatch):
    monkeypatch.setattr(matrices, "_MOST_DENSE_ROWS", CELLS)
    monkeypatch.setattr("backoff_fw_direct.band._MOST_UNORDERED", CELLS)


def tube():
    """With a recycle, a rate that is an unknown, two closed tanks, and its states mixed up."""
    cells = np.random.default_rng(0).permutation(CELLS)
    states = {
        f"c{i}": {"guess": 9, "rate": f"{CELLS}*u*({f'c{i - 1}' if i else 'feed'} - c{i}) - r{i}"}
        for i in cells
    }
    states["a"], states["b"] = {"guess": 1, "rate": "b - a"}, {"guess": 3, "rate": "a - b"}
    return ode_study(
        horizon=3,
        study={"beyond_horizon": False},
        decisions={"u": {"min": 0.5, "max": 2, "guess": 1}},
        definitions={"feed": f"1 + w + 0.3*c{CELLS - 1}"},
        states=states,
        unknowns={f"r{i}": {"guess": 1, "equation": f"r{i} + r{i}**3 == c{i}"} for i in cells},
        constraints={"limit": f"c{CELLS - 1} + r3 - a <= 1"},
    )


def figures(study):
    context = check(study).with_part("simulator", "scipy")
    algebra, steady, step = Algebra(context.model), context.model.steady_states, np.array([0.1])
    point = steady.at(np.array([1.5]))
    at = point.states, point.unknowns, algebra.hold(point, step)
    path = context.simulator.simulate(point, step)
    assert context.analyzer.analyze(ClosedLoop(point=point)).verdict == "no_instability_found"
    return [
        point.rest,
        steady.roots.settle(steady.guess, point.decisions),
        *algebra.slopes(*at),
        *algebra.slopes_at_start(point, step, 0),
        algebra.excess_terms(*at),
        context.simulator.scales.first,
        path.peak,
        path.states[-1],
    ], sparse.issparse(algebra.state_matrix(*at, sparse=True))


def test_a_large_plant_has_the_figures_that_dense_matrices_give(monkeypatch):
    found, is_sparse = figures(tube())
    monkeypatch.setattr(matrices, "_MOST_DENSE_ROWS", np.inf)
    monkeypatch.setattr("backoff_fw_direct.band._MOST_UNORDERED", np.inf)
    expected, is_still_sparse = figures(tube())
    assert is_sparse and not is_still_sparse
    for one, other in zip(found, expected, strict=True):
        assert one == pytest.approx(other, rel=1e-6, abs=1e-9)


def test_the_band_holds_the_whole_jacobian():
    model = check(tube()).model
    algebra, point = Algebra(model), model.steady_states.at(np.ones(1))
    matrix = algebra.state_matrix(point.states, point.unknowns, algebra.hold(point, np.zeros(1)))
    band = Band(algebra)
    offsets = np.arange(band.widths["uband"], -band.widths["lband"] - 1, -1)
    unpacked = sparse.dia_array((band.arranged(matrix, packed=True), offsets), matrix.shape)
    assert offsets.size <= 5
    assert unpacked.toarray() == pytest.approx(matrix[band.order][:, band.order])
    assert band.arranged(matrix, packed=False).toarray() == pytest.approx(unpacked.toarray())


@pytest.mark.parametrize(("source", "is_stable"), [("w", True), ("w - 5*y", False)])
def test_only_a_dead_time_in_a_loop_adds_modes(source, is_stable):
    states = {"y": {"guess": 0, "rate": "u + late - y"}}
    unknowns = {"late": {"guess": 0, "equation": f"late == delay({source}, 2)"}}
    model = check(ode_study(states=states, unknowns=unknowns)).model
    point = model.steady_states.at(np.ones(1))
    held = Algebra.hold(point, np.zeros(1))
    poles = Algebra(model).poles(point.states, point.unknowns, held, sparse=True)
    assert poles.tolist() == [-1] if is_stable else poles.real.max() > 0


@pytest.mark.parametrize(("y", "is_smooth"), [(0.5, True), (0.85, False), (0.85 + 1e-8, False)])
def test_only_rows_at_a_switch_call_for_the_regularized_model(y, is_smooth):
    states = {"y": {"guess": 0.5, "rate": "u + 0.1*w - y**3 - tanh(1e12*(y - 0.85)) - 1"}}
    simulator = check(ode_study(states=states)).simulator
    point = simulator.steady_state(np.array([0.1]))
    simulator.calibrate(point)
    held = Algebra.hold(point, np.zeros(1))
    assert is_smooth_at(simulator, point, np.array([[0.4], [y]]), held) == is_smooth
