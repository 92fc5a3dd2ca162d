import shutil
import tempfile

import pytest
from fmu.exporter import export
from fmu.plants import TANK

from backoff_fw import Registry


@pytest.fixture(scope="session", autouse=True)
def compiler():
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")


@pytest.fixture(scope="session")
def trusting():
    return Registry(allow_native_code=True)


@pytest.fixture(scope="session")
def tank(compiler, tmp_path_factory):
    return export(TANK, tmp_path_factory.mktemp("fmu") / "tank.fmu")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files, of this process and of those that it starts."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder
