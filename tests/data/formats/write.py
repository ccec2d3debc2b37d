"""Writes a new set of sample files: python -m tests.data.formats.write NAME [PART ...]

The sets are examples of files that users already have. Add one with each new format version, and
name only the parts, such as `live` or `stopped/pisrl`, that it has changed.
"""

import shutil
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from pisrl_torch import Config, LiveJob, PlusOptions, RetuneOptions
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.storage.claim import SweepFile, write_sweep
from tests.jobs.live.rig import SPEC, play, settings
from tests.retune import kit
from tests.retune.test_tune_command import tune, write_log
from tests.small_jobs import in_round, press_ctrl_c, train_car, words

HERE = Path(__file__).parent
# Live jobs, as those store no path of the plant's code.
HEATER_JOBS = {
    "retune_pid": (RetuneOptions(), {"teacher": kit.PID}),
    "retune_code": (RetuneOptions(), {"teacher": kit.Pi, "gains": ["gains.p", "gains.i"]}),
    "pisrl_plus": (PlusOptions(), {"teacher": kit.PID}),
}
STOPPED_AFTER = 7  # episodes on the heater


def keep_only(folder, *names):
    for path in folder.iterdir():
        if path.name not in names:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def play_heater(job, episodes):
    """Each episode's seed is its number in the job."""
    for seed in episodes:
        if job.finished:
            return
        plant = kit.Heater()
        observation, _ = plant.reset(seed=seed)
        for _ in range(kit.STEPS):
            observation, reward, *_ = plant.step(job.act(observation))
            job.record(reward)
        job.end_episode(observation)


def write_finished(folder):
    train_car(folder, runs=1)
    keep_only(folder, "summary.json", "episodes.csv", "policy_0.safetensors", "replays")


def write_stopped(folder, algorithm, episodes):
    with in_round(episodes, press_ctrl_c), suppress(KeyboardInterrupt):
        train_car(folder, runs=1, algorithm=ALGORITHMS[algorithm]())
    keep_only(folder, "job.json", "episodes.csv", "checkpoint.safetensors")


def write_replay_learner(folder):
    """Stopped after its first updates."""
    settings = {"algorithm": PlusOptions(update="replay"), "sigma": 0.05, "episodes": 16}
    with in_round(17, press_ctrl_c), suppress(KeyboardInterrupt):
        train_car(folder, runs=1, **settings)
    keep_only(folder, "job.json", "episodes.csv", "checkpoint.safetensors")


def write_rehearsal_learner(folder):
    """Stopped while its first change awaits its check."""
    with in_round(8, press_ctrl_c), suppress(KeyboardInterrupt):
        train_car(folder, runs=1, algorithm=PlusOptions(update="rehearsal"), episodes=30)
    keep_only(folder, "job.json", "episodes.csv", "checkpoint.safetensors")


def write_live(folder):
    """As a kill leaves it: two episodes, one of them aborted, are in the journal alone."""
    original = folder.with_name("open")
    with LiveJob(original, SPEC, settings(algorithm=ALGORITHMS["pisrl"]())) as job:
        play(job, episodes=4)
        job.act([0.0], [0.0])
        job.abort_episode()
        play(job, episodes=1)
        shutil.copytree(original, folder)
    shutil.rmtree(original)
    keep_only(folder, "job.json", "episodes.csv", "checkpoint.safetensors", "journal")


def write_heater(folder, name, finished):
    algorithm, teacher = HEATER_JOBS[name]
    config = Config(algorithm=algorithm, steps=20 * kit.STEPS, progress=False, pictures=False)
    with LiveJob(folder, kit.heater().spec, config, dt=kit.Heater.dt, **teacher) as job:
        play_heater(job, range(20 if finished else STOPPED_AFTER))
    if finished:
        keep_only(
            folder, "summary.json", "episodes.csv", "policy_0.safetensors", "replays", "snapshots"
        )
    else:
        keep_only(folder, "job.json", "episodes.csv", "checkpoint.safetensors")


def write_tuning(folder):
    folder.mkdir(parents=True)
    tune(write_log(folder / "log.csv", moves=[(30, 5), (260, -5)]))
    keep_only(folder, "out.json")


PARTS = {
    "finished": write_finished,
    "replay": write_replay_learner,
    "rehearsal": write_rehearsal_learner,
    "live": write_live,
    "in_trial": partial(write_stopped, algorithm="ib1", episodes=19),
    **{f"stopped/{it}": partial(write_stopped, algorithm=it, episodes=14) for it in ALGORITHMS},
    **{
        f"heater/stopped/{it}": partial(write_heater, name=it, finished=False)
        for it in ("retune_pid", "retune_code")
    },
    **{
        f"heater/finished/{it}": partial(write_heater, name=it, finished=True)
        for it in ("retune_pid", "pisrl_plus")
    },
    "tuning": write_tuning,
    "sweep": lambda folder: write_sweep(folder, SweepFile(words(seed="1,2"), ".", ["0", "1"])),
}


def main(name, samples=HERE, parts=()):
    if not name.isidentifier() or (samples / name).exists():
        sys.exit("Give one word that is no set's name yet. The existing samples are never changed.")
    if not set(parts) <= set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    # Jobs are played and pruned elsewhere, so that nothing is ever deleted among the samples.
    with TemporaryDirectory() as scratch:
        for part in parts or PARTS:
            PARTS[part](Path(scratch, name, part))
        shutil.copytree(Path(scratch, name), samples / name)


if __name__ == "__main__":
    main("".join(sys.argv[1:2]), parts=sys.argv[2:])
