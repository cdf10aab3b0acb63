"""Run the command line many times in forks of one process, and stop each run with a signal or a failed write.

Reads a job in JSON from each line of the standard input, and prints what it left behind. Forking spares the imports.
"""

import hashlib
import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
from helpers import KEY, dense, load

from ccremover._cli import signals
from ccremover.cli import main


def content(path):
    adata = load(path)
    arrays = [adata.X, *(adata.layers[name] for name in ("counts", KEY)), adata.obsm[KEY], adata.varm[KEY]]
    return hashlib.sha256(b"".join(np.ascontiguousarray(dense(x)).tobytes() for x in arrays)).hexdigest()


def size(folder):
    try:
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    except OSError:  # Renamed meanwhile.
        return 0


def child(arguments, errors, job):
    for stream, path in ((1, os.devnull), (2, errors)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), stream)
    for name in signals.NAMES:  # The test runner may have been started with some ignored.
        if number := getattr(signal, f"SIG{name}", None):
            signal.signal(number, signal.SIG_IGN if job.get("ignore") else signal.SIG_DFL)
    if "limit" in job:
        import resource  # Windows has none, and pytest imports this file to look for doctests.

        resource.setrlimit(resource.RLIMIT_FSIZE, (job["limit"], job["limit"]))
    os._exit(main(arguments))


def attempt(source, output, job):
    """A signal is sent after `seconds`, or once `bytes` are written, and then again and again if `repeat`."""
    output.parent.mkdir()
    if "earlier" in job:
        (shutil.copytree if output.suffix == ".zarr" else shutil.copy)(job["earlier"], output)
    errors, start = output.parent.with_name("errors"), time.monotonic()
    arguments = [
        "run",
        "--method",
        "paper",
        source,
        "-o",
        str(output),
        "--stats",
        str(output.with_name("stats.csv")),
        "--force",
    ]
    if not (pid := os.fork()):
        child([*arguments, "--no-progress"], errors, job)
    pending = "signal" in job
    while not (state := os.waitpid(pid, os.WNOHANG))[0]:
        if pending and time.monotonic() - start >= job.get("seconds", 0) and size(output.parent) >= job.get("bytes", 0):
            os.kill(pid, getattr(signal, job["signal"]))
            pending = job.get("repeat", False)
        time.sleep(0.001)
    result = {
        "code": os.waitstatus_to_exitcode(state[1]),
        "seconds": time.monotonic() - start,
        "files": sorted(path.name for path in output.parent.iterdir()),
        "bytes": size(output.parent),
        "largest": max((path.stat().st_size for path in output.parent.rglob("*") if path.is_file()), default=0),
        "content": content(output) if output.exists() else None,
        "errors": errors.read_text().splitlines(),
    }
    shutil.rmtree(output.parent)
    return result


if __name__ == "__main__":
    source, output = sys.argv[1], Path(sys.argv[2])
    # Once here, so that the forks find everything imported and compiled.
    main(["run", source, "-o", str(output.parent.with_name("warm.h5ad")), "--force", "--no-progress"])
    for line in sys.stdin:
        print("result", json.dumps(attempt(source, output, json.loads(line))), flush=True)
