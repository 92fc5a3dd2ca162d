"""A program that keeps a dask cluster on this machine for as long as its input stays open.

It prints the scheduler's address. As a program of its own it spares a user's script the
`if __name__ == "__main__"` guard, and takes the workers along however the sweep's process ends.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import traceback
from contextlib import suppress

import psutil  # type: ignore[import-untyped]

_LOOPBACK = "127.0.0.1"


def _end(scratch: str, code: int) -> None:
    # An orderly close would wait for a worker that is deep in a solver.
    for worker in multiprocessing.active_children():
        with suppress(psutil.Error):
            process = psutil.Process(worker.pid)
            for member in (process, *process.children(recursive=True)):  # Solvers' programs too.
                with suppress(psutil.Error):
                    member.kill()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(code)


def _end_with_input(scratch: str) -> None:
    os.read(sys.stdin.fileno(), 1)
    _end(scratch, 0)


def _serve(workers: int, scratch: str) -> None:
    # What a solver prints in a worker must not fill a pipe that nobody reads.
    address_pipe = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    os.environ["TMPDIR"] = scratch  # A worker is killed in the end, and cleans up nothing.

    import dask
    import distributed

    # A solver can keep a sound worker from answering for a long time.
    dask.config.set({"temporary-directory": scratch, "distributed.scheduler.worker-ttl": None})
    # The profiler's sampling takes time from the cases.
    dask.config.set({"distributed.worker.profile.enabled": False})
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
    )
    with address_pipe:
        address_pipe.write(f"{cluster.scheduler_address}\n")
    threading.Event().wait()


def main() -> None:
    scratch = tempfile.mkdtemp(prefix="backoff-fw-")
    threading.Thread(target=_end_with_input, args=(scratch,), daemon=True).start()
    try:
        _serve(int(sys.argv[1]), scratch)
    except Exception:
        traceback.print_exc()
        _end(scratch, 1)


if __name__ == "__main__":
    main()
