"""Every kind of report, opened in Chromium from a file."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import backoff_fw
from backoff_fw import load_example
from backoff_fw._report.describers import describer

HOSTILE = "</title><script>document.title = 1</script><img src=x> $a^{$ & {{ 1 }}"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def study(name, **changes):
    return load_example(name).with_values({"title": HOSTILE, **changes})


def backoff():
    limits = {"=1+1": "y <= 1", HOSTILE: "y >= -1"}
    changes = {"model.constraints": limits, "model.time_unit": HOSTILE}
    return backoff_fw.run(study("overshoot", **changes))


def sweep():
    variants = {HOSTILE: {}, "=1+1": {"model.decisions.u.max": 0.7}}
    vary = {"model.parameters.damping": [0.2, "=1+1", 0.6]}
    return backoff_fw.sweep(study("overshoot", variants=variants), vary, workers=0)


def comparison():
    compared = backoff_fw.compare([study("overshoot")], methods=["direct", "cpwl"], repeats=1)
    return backoff_fw.Result({**compared, "title": HOSTILE})


KINDS = {
    "backoff": backoff,
    "safe region": lambda: backoff_fw.run(study("reactor-cooler")),
    "infeasible": lambda: backoff_fw.run(study("too-tight")),
    "cpwl": lambda: backoff_fw.run(study("overshoot", **{"study.method": "cpwl"})),
    "mpc": lambda: backoff_fw.run(study("first-order-mpc")),
    "min_time": lambda: backoff_fw.run(study("stirred-tank")),
    "stability": lambda: backoff_fw.run(study("shell-fractionator", **{"study.mend": False})),
    "comparison": comparison,
    "sweep": sweep,
}


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_opens_offline_with_users_text_as_text(kind, browser, tmp_path):
    made, path = KINDS[kind](), tmp_path / "report.html"
    made.save(tmp_path / "result.json")
    backoff_fw.load_result(tmp_path / "result.json").write_report(path)

    page, messages, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: messages.append(message.text))
    page.on("pageerror", messages.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert messages == []
    assert requests == [path.as_uri()]

    assert page.title() == HOSTILE
    assert page.locator("h1").text_content() == describer(made).summarize(made).headline
    assert page.locator("script, img, iframe, a").count() == 0
    assert page.locator("figure svg").count() >= (kind != "infeasible")
    if kind in ("backoff", "sweep"):
        assert any("=1+1" in text for text in page.locator("svg text").all_text_contents())
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("h1").bounding_box()["y"] < 200
    # On a phone, no column of a table is out of sight.
    hidden = "all => all.map(table => table.scrollWidth - table.clientWidth)"
    assert not any(page.locator(".scroll").evaluate_all(hidden))
    page.close()
