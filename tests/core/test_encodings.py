"""A study's words come through, or a message says why they may not."""

import os
import subprocess
import sys

import pytest
from support import example

from backoff_fw import check, load_study

TITLES = {
    "cp1252": [
        "Kühler, 5 m³/h bei 20 °C",
        "Réacteur à été",
        "Größe",
        "20 °C",
        "“A” in µS",
        "Tanque de água",
        "Køling på",
    ],
    "cp1250": ["Przepływ wody chłodzącej", "Ciśnienie", "Chladič páry, průtok šťávy"],
    "cp1251": ["Паровой котёл", "Реактор при 20 °C", "бак"],
    "gbk": ["蒸汽锅炉的压力", "反应器", "温度 T1"],
    "cp932": ["蒸気ボイラーの圧力", "反応器", "能力表"],
}


def saved(folder, title, encoding):
    _, _, rest = example("overshoot").path.read_text().partition("[study]")
    (folder / "study.toml").write_bytes(f'title = "{title}"\n[study]{rest}'.encode(encoding))
    return folder / "study.toml"


@pytest.mark.parametrize(("title", "encoding"), [(t, e) for e in TITLES for t in TITLES[e]])
def test_a_code_page_is_told_by_its_words(tmp_path, title, encoding):
    assert load_study(saved(tmp_path, title, encoding)).tables["title"] == title


def test_a_guess_is_shown_for_the_user_to_judge(tmp_path):
    (warning,) = check(saved(tmp_path, "냉각수", "cp949")).warnings
    assert "not saved as UTF-8" in warning
    assert not check(saved(tmp_path, "냉각수", "utf-8")).warnings


def test_a_terminal_that_lacks_letters_is_named(tmp_path):
    command = [sys.executable, "-m", "backoff_fw", "run", saved(tmp_path, "бак", "utf-8")]
    done = subprocess.run(
        [*command, "--set=study.transients=false"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert rb"\u0431\u0430\u043a" in done.stdout and b"(cp1252) lacks" in done.stderr
