"""Saved cases: reused for the same study, and never for a changed one."""

import pytest
from sweeps.toy_method import toy_study, toy_sweep

from backoff_fw import Registry, StudyError, load_example, load_result, load_study
from backoff_fw._plugins.portable import portable
from backoff_fw._sweeps.case_folder import CaseFolder
from backoff_fw._sweeps.cases import list_cases

VARY = {"study.cost": [3, 1, 2]}


@pytest.fixture
def counted(tmp_path):
    """Sweep into one folder, and tell how many cases really ran."""
    log = tmp_path / "log"
    log.mkdir()

    def sweep(vary=VARY, changes=None, **options):
        before = len(list(log.iterdir()))
        study = toy_study().with_values({"study.log": str(log), **(changes or {})})
        result = toy_sweep(vary, study, folder=tmp_path / "cases", **options)
        return result, len(list(log.iterdir())) - before

    return sweep


def test_a_stopped_sweep_runs_only_what_is_left(counted):
    def stop(text):
        if text.startswith("2 of 3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        counted(progress=stop)
    resumed, runs = counted()
    assert (runs, resumed["provenance"]["reused"]) == (1, 2)
    whole, runs = counted(fresh=True)
    assert runs == 3
    assert resumed["cases"] == whole["cases"]


def test_more_values_and_variants_add_only_their_own_cases(counted):
    counted(changes={"variants.a": {}})
    assert counted({"study.cost": [1, 4, 2, 3]}, {"variants.a": {}})[1] == 1
    assert counted(changes={"variants.a": {}, "variants.b": {"study.seed": 1}})[1] == 3


@pytest.mark.parametrize(
    "change",
    [{"study.seed": 1}, {"model.states.x.rate": "-2*x"}, {"variants.a.study.time_limit": 99}],
)
def test_a_changed_study_reuses_nothing(counted, change):
    counted(changes={"variants.a": {}})
    assert counted(changes={"variants.a": {}, **change})[1] == 3


def test_damaged_cases_and_those_without_an_answer_run_again(counted, tmp_path):
    vary = {"study.ending": ["solved", "infeasible", "limit", "failed", "raise"]}
    first, _ = counted(vary)
    file = tmp_path / "cases" / first["cases"][0]["file"]
    assert load_result(file).status == "solved"
    file.write_text(file.read_text()[:100])
    again, runs = counted(vary)
    assert runs == 4
    assert again["cases"] == first["cases"]


def test_a_python_function_may_have_changed_and_is_always_run(counted):
    for _ in range(2):
        result, runs = counted(changes={"model.states.x.rate": lambda x: -x})
        assert runs == 3
        assert "not saved" in result["warnings"][0]


def test_a_matrix_file_travels_with_the_case_and_counts_as_part_of_the_study(tmp_path):
    path, registry = tmp_path / "study.toml", Registry()
    path.write_text(load_example("stirred-tank").path.read_text())
    names = set()
    for pole in (0.5, 0.6):
        (tmp_path / "A.csv").write_text(f"{pole},0\n0,0.9\n")
        study = portable(load_study(path).with_values({"model.A": "A.csv"}), registry)
        assert study.tables["model"]["A"] == [[pole, 0], [0, 0.9]]
        (case,) = list_cases(study, {"study.seed": [0]}, None)
        names.add(CaseFolder(tmp_path, registry).file_of(case))
    assert len(names) == 2


def test_any_file_that_the_study_names_counts_too(counted, tmp_path):
    data = tmp_path / "data.txt"
    for content, expected in (("a", 3), ("a", 0), ("b", 3)):
        data.write_text(content)
        assert counted(changes={"title": str(data)})[1] == expected


def test_a_file_in_the_way_of_the_folder_is_left_alone(counted, tmp_path):
    (tmp_path / "cases").write_text("mine")
    with pytest.raises(StudyError, match="Choose another folder"):
        counted()
    assert (tmp_path / "cases").read_text() == "mine"
