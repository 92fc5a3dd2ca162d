"""Files that cannot be written, and links and devices that must stay."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from support import command

from backoff_fw._files import write_whole


def test_a_link_stays_and_its_file_keeps_its_permissions(tmp_path):
    (target := tmp_path / "kept.json").touch(0o600)
    (link := tmp_path / "latest.json").symlink_to(target)
    write_whole(link, "new")
    assert link.is_symlink() and target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    assert len(list(tmp_path.iterdir())) == 2


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_whole(pipe, "through")
    assert os.read(reader, 100) == b"through" and pipe.is_fifo()
    os.close(reader)


def test_all_is_in_the_file_when_it_is_synced(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(os, "fsync", lambda file: sizes.append(os.fstat(file).st_size))
    write_whole(tmp_path / "result.json", "short")
    assert sizes == [5]


def test_a_report_that_cannot_be_written_is_refused_before_the_work(tmp_path):
    (tmp_path / "report.html").symlink_to(tmp_path / "unmounted" / "report.html")
    done = command("run", "example:overshoot", "--json", "--report", "report.html", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and "cannot be written" in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_into_a_full_disk_gets_one_sentence():
    with Path("/dev/full").open("w") as full:
        words = [sys.executable, "-m", "backoff_fw", "example"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "No space" in done.stderr
