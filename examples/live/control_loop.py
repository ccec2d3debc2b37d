"""Improves a tank's level controller from inside its own loop: python examples/live/control_loop.py

The tank runs in another process and never resets, so its time is cut into episodes. Stop this
program whenever you like; the next start goes on with the same job.
"""

import subprocess
import sys
from pathlib import Path

from pisrl_torch import Config, LiveJob, PlusOptions, Result, Spec

SIMULATOR = [sys.executable, str(Path(__file__).with_name("tank_simulator.py"))]
BRIM = 1.0
SPEC = Spec(
    observation_size=2,
    action_low=(0.0,),
    action_high=(1.0,),
    horizon=100,  # four setpoints
    limits=((0, None, BRIM),),
    observation_names=("level", "setpoint"),
    action_names=("valve",),
)


def teacher(level: float, setpoint: float) -> float:
    """A timid proportional controller, which is slow and leaves an offset."""
    return 0.4 + 0.5 * (setpoint - level)


def main(folder: str | Path = "outputs/tank", steps: int = 10_000) -> Result:
    config = Config(
        algorithm=PlusOptions(), steps=steps, max_correction=0.4, max_correction_rate=0.1
    )
    with (
        LiveJob(folder, SPEC, config, continuous=True) as job,
        subprocess.Popen(
            SIMULATOR, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as tank,
    ):
        assert tank.stdin and tank.stdout
        level, setpoint = map(float, tank.stdout.readline().split())
        while not job.finished:
            for _ in range(SPEC.horizon):
                (valve,) = job.act([level, setpoint], teacher(level, setpoint))
                print(valve, file=tank.stdin, flush=True)
                wanted = setpoint
                level, setpoint = map(float, tank.stdout.readline().split())
                job.record(-abs(wanted - level))
                if level > BRIM:
                    break
            job.end_episode([level, setpoint], failed=level > BRIM)
    return job.result


if __name__ == "__main__":
    print(main())
