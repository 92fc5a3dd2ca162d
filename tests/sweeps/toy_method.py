"""A kind of study whose cases end as the test tells them to. Workers import it too."""

import os
import subprocess
import sys
import time
from pathlib import Path

from attrs import frozen

from backoff_fw import Registry, Study, sweep
from backoff_fw.api import Answer, Method, Settings, Summary, option

_HANG = "import sys, time; open(sys.argv[1], 'w').close(); time.sleep(300)"


@frozen
class ToySettings(Settings):
    cost: float = option(0.0, doc="The answer.")
    ending: str = option("solved", doc="A status, or raise, crash or hang.")
    log: str = option("", doc="A folder in which each run leaves its process id.")


class Toy(Method):
    name = kind = "toy"
    Settings = ToySettings

    def run(self):
        settings = self.context.settings
        if settings.ending == "hang":  # In a program of its own, as a solver such as CBC does.
            subprocess.run([sys.executable, "-c", _HANG, f"{settings.log}/hanging"], check=False)
        if settings.log:
            (Path(settings.log) / f"{os.getpid()}-{time.monotonic_ns()}").touch()
        if settings.ending == "raise":
            raise ZeroDivisionError("the plugin's own fault")
        if settings.ending == "crash":
            os._exit(1)
        return Answer(settings.ending, {"cost": settings.cost})

    @classmethod
    def summarize(cls, result):
        return Summary(result["status"])


class Plugin:
    BACKOFF_FW_API = 1

    def backoff_fw_methods(self):
        return [Toy]


def toy_study(**tables):
    model = {"states": {"x": {"guess": 0, "rate": "-x"}}}
    return Study({"study": {"kind": "toy"}, "model": model, **tables})


def toy_sweep(vary, study=None, **options):
    options = {"workers": 0, "registry": Registry([Plugin()]), **options}
    return sweep(study or toy_study(), vary, **options)
