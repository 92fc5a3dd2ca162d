"""`backoff-fw plugins` and `backoff-fw new-plugin`."""

import ast
import subprocess
import sys
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import command, strict_json

from backoff_fw import Registry, StudyError
from backoff_fw._plugins import scaffold

REGISTRY = Registry()
NOISY = """
from attrs import frozen
from backoff_fw.api import Solver, SolverOptions, option
print("A banner on standard output")
BACKOFF_FW_API = 1
@frozen
class Options(SolverOptions):
    licence: str = option(doc="The [red]licence[/red] file.")
    cutoff: float = option(float("inf"), above=0, doc="Where to stop.")
class Costly(Solver):
    name, problem_classes, Options = "costly", frozenset({"lp"}), Options
    unavailable = classmethod(lambda cls: "Run: pip install costly")
    def solve(self, problem, time_limit): ...
def backoff_fw_solvers():
    return [Costly]
"""


@pytest.fixture
def strangers(install):
    install("noisy", NOISY)
    install("broken", "import no_such_library")


def test_plugins_as_json(strangers):
    done = command("plugins", "--json")
    listing = strict_json(done.stdout)
    parts = {(part["role"], part["name"]): part for part in listing["parts"]}
    assert done.returncode == 0
    assert parts.keys() == {(e.role, e.name) for e in REGISTRY.entries} | {("solver", "costly")}
    assert parts["solver", "highs"]["can_run"]
    assert parts["solver", "highs"]["solver_version"]
    assert parts["simulator", "cvodes"]["needs"] == ["continuous_model"]
    costly = parts["solver", "costly"]
    assert (costly["origin"], costly["version"], costly["can_run"]) == ("noisy", "2.5", False)
    assert costly["reason"] == "Run: pip install costly"
    assert [(o["name"], o["type"], o["required"]) for o in costly["options"][-2:]] == [
        ("licence", "text", True),
        ("cutoff", "number", False),
    ]
    (failure,) = listing["failures"]
    assert "no_such_library" in failure["reason"]


def test_plugins_in_words(strangers):
    listed = " ".join(command("plugins").stdout.split())
    built_in, _, theirs = listed.partition("From noisy 2.5")
    assert all(f"{entry.role} {entry.name} " in built_in for entry in REGISTRY.entries)
    assert "solver costly no solves lp options: time_limit," in theirs
    assert "The solver 'costly' cannot run: Run: pip install costly" in listed
    assert "broken (broken 2.5) failed to load: ModuleNotFoundError" in listed
    one = " ".join(command("plugins", "COSTLY").stdout.split())
    assert "licence text required The [red]licence[/red] file." in one


def test_plugins_with_an_unknown_name():
    done = command("plugins", "cvode")
    assert done.returncode == 2
    assert "Did you mean 'cvodes'?" in done.stderr


def test_a_study_runs_beside_broken_plugins_and_keeps_its_output_clean(strangers):
    done = command("run", "example:overshoot", "--json")
    assert strict_json(done.stdout)["status"] == "solved"


def test_a_new_plugin_installs_passes_its_tests_and_serves_a_study(tmp_path, monkeypatch):
    assert "pip install -e ./my-search" in command("new-plugin", "my-search", cwd=tmp_path).stdout
    folder, site = tmp_path / "my-search", tmp_path / "site"

    def python(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", *map(str, arguments)], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "-t", site, ".")
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    assert "2 passed" in python("pytest", "-q")
    done = command(
        "run", "example:inner-worst-case", "--json", "--set", "plugins.searcher=my-search"
    )
    result = strict_json(done.stdout)
    assert result["provenance"]["parts"]["searcher"]["origin"] == "backoff-fw-my-search 0.1.0"
    assert result["backoff"]["objective"] == pytest.approx(0.7, abs=1e-5)


def test_new_plugin_overwrites_nothing(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "pyproject.toml").write_text("kept")
    done = command("new-plugin", "mine", tmp_path)
    assert done.returncode == 2
    assert "left as it is" in done.stderr
    assert [path.read_text() for path in (tmp_path / "mine").iterdir()] == ["kept"]


@pytest.mark.parametrize(
    ("name", "why"),
    [
        *((name, "cannot name a package") for name in ("", "2fast", "my plugin", "a/b", "..")),
        *((name, "cannot name a package") for name in ("ends-", "kühler", "x" * 41, "a\n")),
        ("true", "is a value"),
        ("direct", "backoff_fw_direct is installed"),
        ("Corners", "has a searcher 'corners'"),
    ],
)
def test_a_bad_name_is_refused_and_nothing_is_written(tmp_path, name, why):
    with pytest.raises(StudyError, match=why):
        scaffold.write_plugin(name, tmp_path, REGISTRY)
    assert not [*tmp_path.iterdir()]


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(StudyError, match="cannot be made"):
        scaffold.write_plugin("mine", tmp_path / "missing", REGISTRY)


def test_a_stop_halfway_leaves_nothing(tmp_path, monkeypatch):
    def interrupted(path, text):
        raise KeyboardInterrupt

    monkeypatch.setattr(scaffold, "write_whole", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scaffold.write_plugin("mine", tmp_path, REGISTRY)
    assert not [*tmp_path.iterdir()]


@given(
    st.from_regex(r"(backoff-fw-)?[A-Za-z][a-z0-9]{6,9}([-_][a-z0-9]{1,5}){0,2}", fullmatch=True)
    | st.sampled_from(["class", "numpy", "my-template", "searcher"])
)
def test_any_good_name_gives_a_consistent_distribution(tmp_path_factory, name):
    folder = scaffold.write_plugin(name, tmp_path_factory.mktemp("new"), REGISTRY)
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    ((part, package),) = project["entry-points"]["backoff_fw"].items()
    assert part == name.lower().removeprefix("backoff-fw-")
    assert package.isidentifier()
    assert project["name"] == package.replace("_", "-")
    assert f'name = "{part}"' in (folder / "src" / package / "searcher.py").read_text()
    assert tomllib.loads((folder / "study.toml").read_text())["plugins"]["searcher"] == part
    assert all(ast.parse(path.read_text()).body for path in folder.rglob("*.py"))
