"""Bad input names its file, line, key and fix; harmless differences read as the clean file does."""

import numpy as np
import pytest
from support import command

from backoff_fw import StudyError, check, load_example, load_study, run


def text_of(name):
    return load_example(name).path.read_text(encoding="utf-8")


def mistakes(tmp_path, text, act=check):
    path = tmp_path / "study.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(StudyError) as raised:
        act(path)
    return raised.value.mistakes


RATE = '"u + w - y - 2*damping*v"'


@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ("horizon = 40", "horizn = 40", "study.horizn", "Did you mean 'horizon'"),
        ("horizon = 40", "horizon = -1", "study.horizon", "above 0"),
        ("horizon = 40", 'horizon = "long"', "study.horizon", "must be a number"),
        ("horizon = 40", 'method = "drect"', "study.method", "Did you mean 'direct'"),
        ('kind = "ode"', 'kind = "odes"', "model.kind", "Did you mean 'ode'"),
        ("damping = 0.2", "damping = 0,2", "damping", "decimal comma"),
        ("damping = 0.2", 'damping = "0,2"', "model.parameters.damping", "decimal comma"),
        ("damping = 0.2", "damping = .2", "damping", "Write 0.5"),
        ("damping = 0.2", "damping = nan", "model.parameters.damping", "NaN or infinity"),
        ("damping = 0.2", "damping = 1e999", "model.parameters.damping", "NaN or infinity"),
        ("guess = 0.5 }", "guess = 0,5 }", "u", "decimal comma"),
        ("min = 0, max = 2", "min = 3, max = 2", "model.decisions.u", "above max"),
        ("min = 0, max = 2", "size = 1000000000, min = 0", "model.decisions.u.size", "the limit"),
        ("min = 0, max = 2", "size = 1, min = [0, 1]", "model.decisions.u.min", "2 figures"),
        ("nominal = 0,", "nominal = 1,", "model.disturbances.w.nominal", "outside the range"),
        ("v = { guess = 0,", "v = {", "model.states.v", "`guess`"),
        ("v = { guess", "v = { gues", "model.states.v.gues", "Did you mean 'guess'"),
        ("v = { guess = 0, rate", "v = { guess = 0, rat", "model.states.v.rat", "'rate'"),
        (RATE, '"u - 2*dampng*v"', "model.states.v.rate", "Did you mean 'damping'"),
        (RATE, '"u - 0,4*v"', "model.states.v.rate", "decimal comma"),
        (RATE, '"u - 2 v"', "model.states.v.rate", "an operator"),
        (RATE, '"u - sqr(v)"', "model.states.v.rate", "Did you mean 'sqrt'"),
        (RATE, '"u - v[1]"', "model.states.v.rate", "out of range"),
        (RATE, '"u - v/(damping - 0.2)"', "model.states.v.rate", "divides by zero"),
        (RATE, '"9**9**9"', "model.states.v.rate", "NaN or infinity"),
        (RATE, f'"{"(" * 5000}v{")" * 5000}"', "model.states.v.rate", "in depth"),
        (RATE, f'"{"-" * 5000}v"', "model.states.v.rate", "in depth"),
        (RATE, "\"__import__('os').getcwd()\"", "model.states.v.rate", "at character"),
        ('"y <= 1"', '"y == 1"', "model.constraints.limit", "an inequality"),
        ('"y <= 1"', '"0 <= y >= 1"', "model.constraints.limit", "an inequality"),
        ('"y <= 1"', "y <= 1", "limit", "in quotes"),
        ('"y <= 1"', "\u201cy <= 1\u201d", "limit", "curly quotes"),
        ("title =", "format = 2\ntitle =", "format", "Upgrade"),
    ],
    ids=lambda value: value[:24],
)
def test_each_mistake_is_named_on_its_line(tmp_path, old, new, key, cause):
    text = text_of("overshoot")
    (mistake,) = mistakes(tmp_path, text.replace(old, new, 1))
    assert (mistake.key, mistake.line) == (key, text[: text.index(old)].count("\n") + 1)
    assert cause in mistake.message
    assert mistake.source.endswith("study.toml")


def test_all_mistakes_come_at_once(tmp_path):
    text = text_of("overshoot")
    for old, new in [
        ("horizon", "horizn"),
        ("max = 2", "max = -2"),
        ("nominal", "nomnal"),
        ("*v", "*vv"),
        ("y <=", "yy <="),
    ]:
        text = text.replace(old, new)
    found = mistakes(tmp_path, text + '[solvers]\nnlp = "ipop"\n')
    assert [mistake.line for mistake in found] == [5, 14, 17, 21, 24, 29]


def test_definitions_in_a_circle(tmp_path):
    text = text_of("overshoot") + '[model.definitions]\na = "b + 1"\nb = "c"\nc = "a"\nd = "c"\n'
    (mistake,) = mistakes(tmp_path, text)
    assert "circle: a -> b -> c -> a" in mistake.message


def test_a_name_given_twice(tmp_path):
    (mistake,) = mistakes(
        tmp_path, text_of("overshoot").replace("damping = 0.2", "damping = 0.2\nu = 1")
    )
    assert "already the name of model.decisions.u" in mistake.message


def test_matrices_that_do_not_fit(tmp_path):
    text = text_of("distillation").replace("[0.06978, -0.07068]", "[1, 2], [3, 4]")
    (mistake,) = mistakes(tmp_path, text)
    assert mistake.key == "model.B"
    assert "3 by 2, which does not fit" in mistake.message


@pytest.mark.parametrize("rate", ["1 + y**2", "log(-1 - y**2)", "exp(y)"])
def test_no_steady_state_from_the_guess(tmp_path, rate):
    text = text_of("too-tight").replace("u + w - y", rate)
    (mistake,) = mistakes(tmp_path, text, act=run)
    assert (mistake.key, mistake.line) == ("model.states.y", 17)
    assert "no steady state from the guess" in mistake.message


def test_a_misspelt_parameter_cannot_be_set():
    with pytest.raises(StudyError, match="Did you mean 'fuel_gain'"):
        check(load_example("steam-plant").with_values({"model.parameters.fuel_gian": 0}))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"# " + b"x" * 2_000_000, "larger than the limit"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"a = " + b"[" * 50_000, "nested too deeply"),
        (b"a." * 500_000 + b"a = 1", "nested too deeply"),
        (b"", "model: is missing"),
    ],
    ids=["size", "binary", "nesting", "dots", "empty"],
)
def test_files_that_are_no_study(tmp_path, content, cause):
    (tmp_path / "x.toml").write_bytes(content)
    with pytest.raises(StudyError, match=cause):
        check(tmp_path / "x.toml")


def typeset(text):
    head, _, rest = text.partition("\n")
    return head + "\n" + rest.replace("-", "\u2212").replace("<=", "\u2264").replace(">=", "\u2265")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: typeset(text).encode(),
        lambda text: text.replace("**", "^").encode(),
        lambda text: (
            text.replace('"ode"', '"ODE"').replace('"backoff"', '"Backoff"').encode()
            + b'[solvers]\nlp = "HiGHS"\n'
        ),
    ],
    ids=["bom", "crlf", "cr", "utf16", "utf16be", "cp1252", "typeset", "caret", "case"],
)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / "saved.toml").write_bytes(save(text_of("steam-plant")))
    clean, saved = check(load_example("steam-plant")), check(load_study(tmp_path / "saved.toml"))
    assert saved.model.layout == clean.model.layout
    at = clean.model.layout.guesses
    for one, other in zip(saved.model.equations(*at), clean.model.equations(*at), strict=True):
        assert np.array_equal(one.full(), other.full())


def test_the_command_exits_2_and_keeps_standard_output_clean(tmp_path):
    (tmp_path / "bad.toml").write_text(text_of("overshoot").replace("horizon", "horizn"))
    for arguments in (["run", "bad.toml", "--json"], ["check", "bad.toml"]):
        done = command(*arguments, cwd=tmp_path)
        assert (done.returncode, done.stdout) == (2, "")
        assert done.stderr == "bad.toml:5: study.horizn: unknown key. Did you mean 'horizon'?\n"
    assert command("run", "missing.toml", cwd=tmp_path).returncode == 2
    assert "write example:overshoot" in command("run", "overshoot", cwd=tmp_path).stderr
