"""What goes with a random disturbance, and what an answer says of it."""

import re
from types import SimpleNamespace

import pytest
from noise.noisy_plants import noise, noisy

from backoff_fw import Registry, StudyError, check, run, sweep, verify
from backoff_fw._report.describers import describer
from backoff_fw.api import BackoffMethod

W = "model.disturbances.w"


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"study.confidence": 1}, "study.confidence"),
        ({"study.confidence": 99}, "study.confidence"),
        ({"study.confidence": 0.05}, "study.confidence"),
        ({"study.method": "cpwl"}, f"{W}.motion"),
        ({"study.method": "mpc"}, f"{W}.motion"),
        ({"study.transients": False}, "study.transients"),
        ({"study.beyond_horizon": False}, "study.beyond_horizon"),
        ({"study.flexibility": True}, "study.flexibility"),
        ({"model.objective.case": "worst"}, "model.objective.case"),
        ({"model.decisions.u.adjustable": True}, "model.decisions.u.adjustable"),
        ({"model.uncertainty.calm": "w <= 0.1"}, "model.uncertainty.calm"),
        ({"plugins.approximator": "cpwl"}, "plugins.approximator"),
        ({"model.states.x": {"size": 300, "guess": 0, "rate": "y - x"}}, "model.states"),
        ({f"{W}.motion": "any"}, f"{W}.min"),
        ({f"{W}.correlation_time": 0}, f"{W}.correlation_time"),
        (
            {"model.disturbances.d": {"min": 0, "max": 1}, "model.states.y.rate": "u + w*d - y"},
            "model.disturbances.d",
        ),
    ],
)
def test_what_is_refused_by_name(changes, key):
    with pytest.raises(StudyError) as caught:
        check(noisy().with_values(changes))
    assert key in [mistake.key for mistake in caught.value.mistakes]


def test_what_is_missing_is_named():
    with pytest.raises(StudyError, match=r"study\.confidence: is missing"):
        check(noisy(confidence=None))
    with pytest.raises(StudyError, match=r"model\.objective: is missing"):
        check(noisy(objective=None))
    with pytest.raises(StudyError) as caught:
        check(noisy(w={"motion": "random"}))
    lacking = {mistake.key for mistake in caught.value.mistakes}
    assert lacking == {f"{W}.std", f"{W}.correlation_time", f"{W}.nominal"}


def test_what_is_not_used_is_named():
    study = noisy(w=noise(min=-1, max=1, max_rate=1), study={"horizon": 9})
    said = " ".join(check(study).warnings)
    assert all(key in said for key in (f"{W}.min", f"{W}.max,", f"{W}.max_rate", "study.horizon"))
    ranged = study.with_values({f"{W}.motion": "any"})
    said = " ".join(check(ranged).warnings)
    assert all(key in said for key in (f"{W}.std", f"{W}.correlation_time", "study.confidence"))


def test_minimum_time_needs_a_range():
    model = {"inputs": {"v": {"min": -1, "max": 1}}, "outputs": {"y": {}}, "sample_time": 1}
    study = noisy("v + w - y", confidence=None, study={"kind": "min_time"}, **model)
    with pytest.raises(StudyError, match="takes only a range"):
        check(study)
    warnings = check(study.with_values({f"{W}.min": -0.1, f"{W}.max": 0.1})).warnings
    assert f"{W}.std" in " ".join(warnings)


@pytest.mark.parametrize("features", [None, frozenset({"disturbances", "noise"})])
def test_a_method_with_a_check_of_its_own_is_refused(features):
    class Own(BackoffMethod):
        name, parts, features_used = "own", Registry().method("backoff").parts, features

        def verify_point(self, *given):
            return super().verify_point(*given)

    registry = Registry([SimpleNamespace(BACKOFF_FW_API=1, backoff_fw_methods=lambda: [Own])])
    with pytest.raises(StudyError, match='"random"'):
        check(noisy(study={"method": "own"}), registry=registry)


def test_safe_is_never_said_without_the_share(tmp_path):
    study = noisy(study={"prove": True})
    tight = noisy(constraints={"band": "0.9 <= y <= 1"})
    swept = sweep(study, vary={f"{W}.std": [0.1, 0.2]}, workers=0, folder=tmp_path / "cases")
    results = [run(study), verify(study, {"u": 0.5}), verify(study, {"u": 1}), run(tight), swept]
    for result in results:
        headline = describer(result).summarize(result).headline
        assert re.search(r"safe [^.]*against random noise for 90\s% of the time", headline)
    assert [result["safe"] for result in results[1:3]] == [True, False]
    assert results[0]["verification"]["proven"] is False
    results[0].write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "One run under noise" in page and "a standard deviation of 0.1" in page
