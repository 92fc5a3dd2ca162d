"""What several test files need."""

import json
import subprocess
import sys

from backoff_fw import Study, load_example


def command(*arguments, cwd=None, timeout=300):
    """Run backoff-fw as a user would. No input may ever bring up a traceback."""
    done = subprocess.run(
        [sys.executable, "-m", "backoff_fw", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        timeout=timeout,
        check=False,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def ode_study(*, horizon=20, study=None, maximize="u", plugins=None, **model):
    """A small back-off study. By default: one decision, one disturbance, and `y <= 1`."""
    defaults = {
        "decisions": {"u": {"min": 0, "max": 2, "guess": 0.5}},
        "disturbances": {"w": {"min": 0, "max": 1, "nominal": 0}},
        "states": {"y": {"guess": 0.5, "rate": "u + 0.1*w - y"}},
        "constraints": {"limit": "y <= 1"},
        "objective": {"maximize": maximize},
    }
    tables = {"study": {"horizon": horizon, **(study or {})}, "model": defaults | model}
    return Study(tables | {"plugins": plugins or {}})


def example(name, **values):
    """A shipped study, with `model__parameters__x=1` for `--set model.parameters.x=1`."""
    return load_example(name).with_values({k.replace("__", "."): v for k, v in values.items()})
