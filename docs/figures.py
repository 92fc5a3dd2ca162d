"""Draw the manual's pictures from real runs: `python docs/figures.py [NAME ...]`.

The screenshot of a report needs Playwright and Chromium.
"""

import io
import re
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import backoff_fw
from backoff_fw.api import Box, Region
from backoff_fw_mpc import Controller

DOCS = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"  # Told apart also by colour-blind readers.
LIMIT = {"color": "black", "linestyle": "--", "linewidth": 1}
STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "figure.constrained_layout.use": True,
    "figure.dpi": 150,
    "legend.frameon": False,
}


def study_on(page):
    """The study file that a page of the manual prints."""
    text = (DOCS / page).read_text(encoding="utf-8")
    return backoff_fw.Study(tomllib.loads(re.search(r"```toml title=.*\n([^`]*)", text)[1]))


def png(figure):
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer


def direct():
    paths = backoff_fw.run(backoff_fw.load_example("overshoot")).trajectories
    figure, axes = plt.subplots(figsize=(7, 3))
    for point, label, colour in (
        ("nominal", "from the nominal optimum", ORANGE),
        ("backoff", "from the back-off point", BLUE),
    ):
        path = paths[f"limit at the {point} point"]
        axes.plot([-5, *path["time"]], [path["y"][0], *path["y"]], color=colour, label=label)
    axes.axhline(1, label="limit", **LIMIT)
    safe = path["y"][0]
    axes.annotate("", (-1, safe), (-1, 1), arrowprops={"arrowstyle": "<->", "color": GREY})
    axes.text(-1.3, (1 + safe) / 2, "back-off", color=GREY, ha="right")
    axes.set(xlim=(-5, 30), xlabel="time since the step", ylabel="y")
    figure.legend(loc="outside upper center", ncols=3)
    return png(figure)


def cpwl():
    model = {
        "decisions": {"u": {"min": 0, "max": 1, "guess": 0}},
        "disturbances": {"w": {"min": -1.5, "max": 1.5}},
        "states": {"y": {"guess": 1, "rate": "u + exp(w) - y"}},
        "constraints": {"limit": "y <= 6"},
        "objective": {"maximize": "u"},
    }
    figure, panels = plt.subplots(1, 2, figsize=(7, 3), sharey=True)
    w = np.linspace(-1.5, 1.5, 1001)
    for axes, tolerance in zip(panels, (0.1, 0.025), strict=True):
        context = backoff_fw.check(
            backoff_fw.Study(
                {
                    "study": {"method": "cpwl", "horizon": 10},
                    "model": model,
                    "plugins": {"approximator": {"tolerance": tolerance}},
                }
            )
        )
        point = context.model.steady_states.at(np.zeros(1))
        region = Region(point=point, box=Box.of(context.model.layout.disturbances))
        fit = context.approximator.approximate(region).model
        fitted = np.array([float(fit.equations(0, [], 0, [], at, point.rest)[0]) for at in w])
        kinks = w[1:-1][abs(np.diff(fitted, 2)) > 1e-9]
        kinks = kinks[np.diff(kinks, prepend=-np.inf) > 0.01]  # Each bends two grid points.
        axes.plot(w, np.exp(w), color=ORANGE, label="exp(w)")
        axes.plot(w, fitted, color=BLUE, label="fit")
        axes.vlines(kinks, 0, np.interp(kinks, w, fitted), GREY, ":", label="sector boundaries")
        axes.set(title=f"tolerance = {tolerance}", xlabel="w", ylim=(0, None))
    panels[0].legend()
    return png(figure)


def mpc():
    result = backoff_fw.run(backoff_fw.load_example("first-order-mpc"))
    controller = Controller.from_result(result)
    feed = result["backoff"]["decisions"]["feed"]
    inflows, levels, trims = [0] * 5 + [-1] * 30 + [1] * 30, [feed], []
    for inflow in inflows:
        trims.append(controller.step({"level": levels[-1]})["trim"])
        levels.append(0.8 * levels[-1] + 0.2 * (feed + trims[-1]) + 0.1 * inflow)
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 3.8), sharex=True)
    top.plot(levels, ".-", color=BLUE)
    top.axhline(1, label="limit", **LIMIT)
    top.set(ylabel="level")
    top.legend(loc="lower right")
    bottom.stairs(inflows, baseline=None, color=ORANGE, lw=1.5, label="inflow (disturbance)")
    bottom.stairs(trims, baseline=None, color=BLUE, lw=1.5, label="trim (input)")
    bottom.set(xlabel="sample")
    bottom.legend(loc="center right", bbox_to_anchor=(1, 0.6))
    return png(figure)


def minimum_time():
    result = backoff_fw.run(study_on("methods/minimum-time.md"))
    event = result["events"][result["worst_event"]]
    path = result.trajectories[event["name"]]
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 3.8), sharex=True)
    top.plot(path["time"], path["temperature"], ".-", color=BLUE)
    top.axhline(0, color=GREY, linewidth=0.5)
    top.set(ylabel="temperature")
    bottom.step(path["time"], path["steam"], where="post", color=BLUE)
    bottom.axhline(-1, label="limit", **LIMIT)
    bottom.set(xlabel="time since the step (min)", ylabel="steam", xticks=range(0, 20, 2))
    bottom.legend(loc="center left")
    for label, time in (("detection", event["detection_time"]), ("recovery", event["time"])):
        top.text(time, 1.02, label, color=ORANGE, ha="center", transform=top.get_xaxis_transform())
        for axes in (top, bottom):
            axes.axvline(time, color=ORANGE, linestyle=":")
    return png(figure)


def stability():
    result = backoff_fw.run(study_on("methods/stability.md"))
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3))
    for found in result["active_sets"]:
        ends = sorted(corner["level"] for corner in found["region"])
        colour = ORANGE if found["kind"] == "unstable" else BLUE
        left.fill_between(ends, found["radius"], color=colour, alpha=0.3)
        label = "\n".join(found["active"]) or "no limit active"
        left.text(np.mean(ends), 0.4, label, ha="center", va="center", rotation=90)
    left.axhline(1, **LIMIT)
    left.set(title="Active sets", xlabel="step on the level", ylabel="spectral radius")
    left.set(ylim=(0, None))
    path = result.trajectories["witness"]
    right.plot(path["time"], path["level"], ".-", color=BLUE, label="level")
    right.step(path["time"], path["feed"], where="post", color=ORANGE, label="feed")
    right.set(title="The witness", xlabel="sample", xticks=range(0, 21, 5))
    right.legend()
    return png(figure)


def report():
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder) / "report.html"
        backoff_fw.run(study_on("tutorial.md")).write_report(path)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 1500})
        page.goto(path.as_uri())
        return io.BytesIO(page.screenshot())


if __name__ == "__main__":
    plt.rcParams.update(STYLE)
    for draw in (direct, cpwl, mpc, minimum_time, stability, report):
        name = draw.__name__.replace("_", "-")
        if name in sys.argv[1:] or not sys.argv[1:]:
            # A palette makes the file a third of the size.
            image = Image.open(draw()).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            image.save(DOCS / "pictures" / f"{name}.png", optimize=True)
