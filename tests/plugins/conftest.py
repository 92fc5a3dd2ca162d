import importlib
import sys
import textwrap

import pytest


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a one-module distribution as pip would, for this process and those that it starts."""
    site, names = tmp_path / "site", []
    site.mkdir()
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site))

    def install(name, source):
        (site / f"{name}.py").write_text(textwrap.dedent(source))
        info = site / f"{name}-2.5.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 2.5\n")
        (info / "entry_points.txt").write_text(f"[backoff_fw]\n{name} = {name}\n")
        importlib.invalidate_caches()
        names.append(name)

    yield install
    for name in names:
        sys.modules.pop(name, None)
