"""A made-up record, and a study that takes its range from one."""

import numpy as np

from backoff_fw import Study
from backoff_fw._data.history import read_history
from backoff_fw._data.keys import DataKeys

CLEAN = """time,TI101.PV,FI102.PV
2025-03-13 23:58,20.5,3.25
2025-03-13 23:59,-1.25,3.5
2025-03-14 00:00,Bad,3.75
2025-03-14 00:02,1234.5,3.5
"""


def read(folder, content, column="TI101.PV", unit="min", **keys):
    path = folder / "export.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_history(path, [column], DataKeys(**keys), unit)


def export(times, values):
    """Minutes from 1 June 2025."""
    dates = np.datetime64("2025-06-01T00:00:00") + np.rint(60 * np.asarray(times)).astype(int)
    return "time,inlet\n" + "".join(f"{d},{v}\n" for d, v in zip(dates, values, strict=True))


def heater(folder, content, **inlet):
    (folder / "export.csv").write_text(content)
    model = {
        "time_unit": "min",
        "decisions": {"u": {"min": 0, "max": 20}},
        "disturbances": {"inlet": {"data": "export.csv", **inlet}},
        "states": {"y": {"guess": 25, "rate": "u + inlet - y"}},
        "constraints": {"limit": "y <= 30"},
        "objective": {"maximize": "u"},
    }
    return Study({"study": {"horizon": 20}, "model": model}, path=folder / "study.toml")
