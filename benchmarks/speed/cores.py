"""What many runs and a second core buy, for whole commands."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil

from benchmarks.pages import table
from benchmarks.speed.bases import ROOT
from benchmarks.speed.jobs import BRIEF, run_command, scratch_folder
from benchmarks.speed.timing import Finding, at_least, at_most, findings_table, number

COUNTS = (1, 8, 64, 512)
CAR = ("domain=car_parking", "episodes=50")
REACHER = ("domain=gym", "domain.id=Reacher-v5", f"domain.teacher={ROOT}/examples/reacher.py:act")
JOBS = {
    "helicopter, `pisrl`": ("domain=helicopter", "episodes=600"),
    "Reacher, `pisrl_plus`": (*REACHER, "algorithm=pisrl_plus", "steps=50000"),
}


def _job(*keys: str, weigh: bool = False) -> tuple[float, float]:
    """The job's own seconds, without Python's start, and the peak megabytes of its processes."""
    peak = 0

    def watch(number: int) -> None:
        nonlocal peak
        time.sleep(0.2)  # a look at all processes takes time from the job
        with suppress(psutil.Error):
            processes = [job := psutil.Process(number), *job.children()]
            peak = max(peak, sum(process.memory_info().rss for process in processes))

    with scratch_folder() as folder:
        output = f"hydra.run.dir='{folder}/job'"
        run_command(*keys, "pictures=false", output, watch=watch if weigh else None)
        summary = json.loads((folder / "job" / "summary.json").read_text())
    return summary["wall_seconds"], peak / 1e6


def runs() -> str:
    run_command("domain=car_parking", *BRIEF)  # so that no measured job compiles
    measured = {count: _job(*CAR, f"runs={count}", weigh=True) for count in COUNTS}
    cost = {count: seconds / count for count, (seconds, _) in measured.items()}
    rows = (
        (str(count), number(seconds), number(cost[count]), f"{megabytes:,.0f}")
        for count, (seconds, megabytes) in measured.items()
    )
    header = ("runs", "seconds", "seconds a run", "MB")
    share = at_most("a run among 64 against a run alone, cost", cost[64] / cost[1], 0.33)
    return f"{table(header, rows)}\n\n{findings_table([share])}"


def cores() -> str:
    """Two jobs of one run each share nothing, so they show what this machine's cores can give."""
    findings = []
    for name, keys in JOBS.items():
        run_command(*keys, *BRIEF, "episodes=80")  # so that no measured job compiles
        one, two = (_job(*keys, "runs=2", f"threads={threads}")[0] for threads in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            apart = [pool.submit(_job, *keys, "runs=1", f"seed={seed}") for seed in (0, 1)]
        ceiling = one / max(job.result()[0] for job in apart)
        findings += [
            at_least(f"{name}: two cores against one, speed", one / two, 1.8),
            Finding(f"{name}: two separate jobs against one core", f"{number(ceiling)}x"),
        ]
    return findings_table(findings)
