"""A watchdog that kills a worker and its children once their job has ended.

It is a small process of its own, run as a script, as a worker that is blocked in native code runs
no Python. It imports nothing of this package.
"""

import os
import signal
import sys
import threading
import time
from contextlib import suppress

SECONDS_TO_CLOSE = 5  # for a worker to close its environments
JOB_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")  # Slurm signals all of a job
    if hasattr(signal, name)
]


def kill_group(leader: int) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


def keep(worker: int) -> None:
    for number in JOB_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    job = os.getppid()
    # The pipe closes with the job, unless a process that the job forked holds it too.
    pipe = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    pipe.start()
    while pipe.is_alive() and os.getppid() == job:
        pipe.join(0.5)
    deadline = time.monotonic() + SECONDS_TO_CLOSE
    with suppress(OSError):
        while sys.platform != "win32" and time.monotonic() < deadline:
            os.killpg(worker, 0)  # raises once all of them have ended
            time.sleep(0.1)
        kill_group(worker)


if __name__ == "__main__":
    keep(int(sys.argv[1]))
