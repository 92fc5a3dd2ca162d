"""What several test files need."""

import json
import subprocess
import sys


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
