"""The `[solvers]` table."""

import pytest
from pytest import approx

import backoff_fw
from backoff_fw import StudyError, load_example


def check(**solvers):
    return backoff_fw.check(load_example("overshoot").with_values({"solvers": solvers}))


@pytest.mark.parametrize(
    ("solvers", "words"),
    [
        ({"lp": "higs"}, "Did you mean 'highs'"),
        ({"nlp": "HiGHS"}, "'highs' cannot solve NLPs. These can: ipopt, cyipopt"),
        ({"milp": "ipopt"}, "These can: highs, cbc"),
        ({"mip": "highs"}, "Did you mean 'milp'"),
        ({"lp": 3}, "needs a name"),
        ({"lp": {"gap": -1}}, "solvers.lp.gap: must be at least 0"),
        ({"lp": {"name": "appsi_highs", "seed": 3}}, "solvers.lp.seed: cannot be passed"),
        # Pyomo itself would run any program as a solver.
        ({"lp": "true"}, "'true' is unknown"),
        ({"lp": "asl"}, "'asl' is unknown"),
    ],
)
def test_a_bad_choice_is_refused(solvers, words):
    with pytest.raises(StudyError, match=words):
        check(**solvers)


@pytest.mark.parametrize(
    ("name", "words"), [("cbc", "apt install coinor-cbc"), ("glpk", "Pyomo knows it but cannot")]
)
def test_a_missing_solver_is_refused_with_the_remedy(monkeypatch, tmp_path, name, words):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StudyError, match=f"solvers.milp: '{name}' cannot run here: .*{words}"):
        check(milp=name)


@pytest.mark.parametrize(
    ("name", "problem_class", "good", "bad"),
    [
        ("highs", "lp", {"solver": "ipm", "run_crossover": "on"}, {"solver": "guess"}),
        ("cbc", "milp", {"cuts": "off"}, {"cuts": "perhaps"}),
        ("gurobi", "qp", {"Method": 1}, {"Method": "quick"}),
        ("scip", "nlp", {"limits/nodes": 50}, {"limits/nodes": -7}),
        ("daqp", "qp", {"iter_limit": 50}, {"iter_limit": "many"}),
        ("ipopt", "nlp", {"mu_strategy": "adaptive", "mu_init": 1}, {"mu_strategy": "guess"}),
        ("cyipopt", "nlp", {"mu_strategy": "adaptive", "mu_init": 1}, {"mu_strategy": "guess"}),
    ],
)
def test_native_options_are_checked_before_any_work(backend, name, problem_class, good, bad):
    backend(name)
    check(**{problem_class: {"name": name, "native": good}})
    for native in (bad, {"no_such_option": 1}):
        with pytest.raises(StudyError, match=f"solvers.{problem_class}.native"):
            check(**{problem_class: {"name": name, "native": native}})


@pytest.mark.parametrize("example", ["reactor-cooler", "steam-plant"])
def test_both_ipopts_give_the_same_back_off(backend, example):
    backend("cyipopt")
    results = {
        name: backoff_fw.run(load_example(example).with_values({"solvers.nlp": name}))
        for name in ("ipopt", "cyipopt")
    }
    for name, result in results.items():
        assert (result.status, result["provenance"]["solvers"]["nlp"]["name"]) == ("solved", name)
    first, second = (result["backoff"] for result in results.values())
    assert first["objective"] == approx(second["objective"], rel=1e-7)
    for name, value in first["decisions"].items():
        assert value == approx(second["decisions"][name], rel=1e-5)


@pytest.mark.parametrize(
    ("entry", "name"),
    [({}, "auto"), ({"tolerance": 1e-9}, "auto"), ({"native": {"presolve": "off"}}, "highs")],
)
def test_the_qp_solver_where_none_is_named(entry, name):
    assert check(qp=entry).solver("qp").backend.name == name
