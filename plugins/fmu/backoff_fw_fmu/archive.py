"""An FMU's file, unpacked into a temporary folder."""

from __future__ import annotations

import hashlib
import platform
import shutil
import sys
import tempfile
import weakref
import zipfile
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from backoff_fw.api import StudyError
from backoff_fw_fmu.description import read_description, refusal

DESCRIPTION = "modelDescription.xml"
_MOST_BYTES = 2**30  # Unpacked. A small archive could otherwise fill the disk.
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
_SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}


class Archive:
    """Only the resources and this platform's binaries are unpacked. Nothing is run.

    The folder lasts as long as this object, since an FMU may read its resources at any time.
    """

    def __init__(self, path: Path) -> None:
        try:
            if not path.is_file():
                raise refusal(f"{path} does not exist as a file. Name it from the study's folder.")
            with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
                stream.seek(0)
                self.sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
                self._unpack(archive)
        except StudyError:
            raise
        except Exception as error:  # Each kind of compression has errors of its own.
            raise refusal(f"{path} cannot be unpacked ({error}). Export it again.") from None

    def _unpack(self, archive: zipfile.ZipFile) -> None:
        names = archive.namelist()
        for name in names:
            if (parts := PureWindowsPath(name)).anchor or ".." in parts.parts:
                raise refusal(f"holds '{name}', which leads out of its folder. Export it again.")
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise refusal(f"unpacks to more than the limit of {_MOST_BYTES >> 20} MB. Reduce it.")
        self.xml = archive.read(DESCRIPTION)
        self.description = described = read_description(self.xml)
        folder = f"binaries/{_platform(described.version)}/"
        binary = (
            folder + described.identifier.replace(".", "_") + _SUFFIXES.get(sys.platform, ".so")
        )
        if binary not in names:
            raise refusal(f"has no binary for this platform, {binary}. Export or compile it here.")
        self.folder = Path(tempfile.mkdtemp(prefix="backoff-fw-fmu-"))
        self.remove = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.binary = self.folder / binary
        wanted = (DESCRIPTION, folder, "resources/")
        archive.extractall(self.folder, [name for name in names if name.startswith(wanted)])
        # CasADi names the resources without the last slash, on which an FMU of FMI 3 may count.
        for resource in list(self.folder.glob("resources/*")):
            with suppress(OSError):
                (self.folder / f"resources{resource.name}").symlink_to(resource)


def _platform(version: int) -> str:
    system, machine = platform.system().lower(), platform.machine().lower()
    if version == 2:
        return system.replace("windows", "win") + ("64" if sys.maxsize > 2**32 else "32")
    return f"{_MACHINES.get(machine, machine)}-{system}"
