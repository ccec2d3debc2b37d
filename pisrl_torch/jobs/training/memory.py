"""Refuses a job that would run out of memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from pisrl_torch.config.algorithms import PisrlOptions, PlusOptions
from pisrl_torch.errors import PisrlError
from pisrl_torch.improve.settings import DEFAULTS
from pisrl_torch.jobs.training.budget import WATCHING_SHARE
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.learning.batching import MAX_STACKED
from pisrl_torch.learning.critic import LAST_REFIT_SHARE, MEMORY
from pisrl_torch.learning.value_features import WIDTH

RUN_BYTES = 100_000  # a run's objects, whatever its sizes
CHECKPOINT_COPIES = 2  # of what is saved, while it is being written
ROLLOUT_COPIES = 5  # of each rehearsed step, as measured
FIT_BYTES = 80  # times the fourth power of the observed values, as measured with 40
LOADED_LATER = 120_000_000  # bytes of libraries and compiled code that a rehearsing job adds
RESERVED = 100_000_000  # bytes of address space that a job maps and does not use


def _update(task: Task) -> str | None:
    if not isinstance(task.config.algorithm, PlusOptions):
        return None
    # It takes a second to import, which the other learners need not wait for.
    from pisrl_torch.improve.choice import first_update

    return first_update(task.config, task.defaults, task.start, task.spec)


def _sizes(task: Task) -> tuple[int, int, int, int]:
    """For one run: teacher episodes, cases, bytes of stored steps, and copies of the case base."""
    spec, config = task.spec, task.config
    observation, action = 4 * spec.observation_size, 4 * spec.action_size
    eta = task.defaults.eta if config.eta is None else config.eta
    episodes = task.budget.most_teacher_episodes
    if config.steps is not None:
        share = 1.0 if config.teacher_episodes else WATCHING_SHARE
        episodes = min(episodes, 3 + int(share * config.steps / spec.horizon))
    if eta == "auto":  # Equation 6 draws on the teacher's steps
        eta = episodes * spec.horizon
    cases = min(eta, (episodes + config.clone_episodes + task.episodes) * spec.horizon)
    cases = min(cases, config.steps or cases)
    copies, critic = 1, 0
    if isinstance(config.algorithm, PlusOptions):
        from pisrl_torch.guard import constants as guard

        if _update(task) != "gradient":
            cases = config.eta if isinstance(config.eta, int) else guard.MAX_CASES
            steps = min(config.steps or task.episodes * spec.horizon, DEFAULTS.replay.buffer_size)
            critic = round(1.25 * steps * (3.5 * observation + 6 * action + 41))
        else:
            cases = config.eta if isinstance(config.eta, int) else DEFAULTS.gradient.max_cases
            copies = DEFAULTS.gradient.kept_policies + 3
    if isinstance(config.algorithm, PisrlOptions | PlusOptions) and not critic:
        critic = round((1 + LAST_REFIT_SHARE) * MEMORY * (2 * observation + 8))
    return episodes, cases, critic, copies


def _rehearsal_bytes(task: Task, copies: int) -> int:
    """Of all runs: `copies` of their records, and the working memory of one batch."""
    spec, config, rehearsal = task.spec, task.config, DEFAULTS.rehearsal
    if _update(task) != "rehearsal":
        return 0
    step = 4 * (4 * spec.observation_size + 8 * spec.action_size + 10)
    rows = min(config.steps or rehearsal.max_rows, rehearsal.max_rows)
    # The peak comes when each model rolls out every candidate on two sets of segments.
    length = spec.horizon if spec.horizon <= rehearsal.whole_episode else rehearsal.segment_steps
    played = 2 * max(rehearsal.rollout_steps, rehearsal.min_rollouts * length)
    trials = 2 * (1 + len(rehearsal.candidates) + min(spec.action_size, rehearsal.noise_groups))
    working = rehearsal.members * trials * played * ROLLOUT_COPIES * step
    working += FIT_BYTES * spec.observation_size**4
    stacked = min(config.runs, MAX_STACKED)
    return config.runs * copies * rows * step + stacked * working + LOADED_LATER


def estimate_bytes(task: Task) -> int:
    """What the runs need at their peak, beyond the loaded program, if their case bases fill."""
    spec, config = task.spec, task.config
    observation, action = 4 * spec.observation_size, 4 * spec.action_size
    episode = spec.horizon * (observation + 2 * action + 24)
    episodes, cases, critic, copies = _sizes(task)
    saved = max(episodes * episode, copies * cases * (observation + action + 28) + critic)
    tree = config.device == "cpu" and config.search in ("auto", "tree")
    index = cases * (2 * observation + 30 if tree else 3 * observation + action + 36)
    each = RUN_BYTES + 2 * episode + (1 + CHECKPOINT_COPIES) * saved + index
    return config.runs * each + _rehearsal_bytes(task, 1 + CHECKPOINT_COPIES)


def estimate_device_bytes(task: Task) -> int:
    """The same for a GPU, which holds the case bases, an episode and what is being learned from."""
    spec, config, observation = task.spec, task.config, 4 * task.spec.observation_size
    cases, remembered = _sizes(task)[1:3]
    # Keys and distances are float64, and a step's decision is kept until the episode ends.
    playing = cases * (3 * observation + 4 * spec.action_size + 32)
    playing += spec.horizon * (4 * observation + 20 * spec.action_size + 64)
    learning = 0
    if isinstance(config.algorithm, PisrlOptions | PlusOptions):
        learning = remembered + max(MEMORY, spec.horizon) * (3 * observation + 12 * WIDTH)
    return config.runs * (playing + learning) + _rehearsal_bytes(task, 1)


def available_bytes() -> int:
    """What is free on the machine, within the limits of a container, a Slurm job and `ulimit`."""
    limits = [psutil.virtual_memory().available]
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v and -d, where the system enforces them
        for kind, mapped in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(most - mapped - RESERVED)
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no limit reads "max"
                limit = int(Path("/sys/fs/cgroup", level, "memory.max").read_text())
                limits.append(limit - used.rss)
    return max(min(limits), 0)


def check_memory(task: Task) -> None:
    values, free = task.spec.observation_size, available_bytes()
    if _update(task) == "rehearsal" and FIT_BYTES * values**4 > free:
        raise PisrlError(
            f"The models of algorithm.update=rehearsal need {FIT_BYTES * values**4 / 1e9:,.1f} GB "
            f"for {values} observed values, but {free / 1e9:,.1f} GB is free. Observe fewer, or "
            "give algorithm.update=replay."
        )
    _refuse_too_much(task.config.runs, estimate_bytes(task), free, "memory")
    device = torch.device(task.config.device)
    if device.type == "cuda" and (device.index or 0) < torch.cuda.device_count():
        free = torch.cuda.mem_get_info(device)[0]
        _refuse_too_much(task.config.runs, estimate_device_bytes(task), free, "GPU memory")


def _refuse_too_much(runs: int, needed: int, available: int, what: str) -> None:
    if needed > available:
        fitting = available * runs // needed
        cure = f"Give runs={fitting} or fewer, or lower" if fitting > 0 else "Lower"
        raise PisrlError(
            f"This job needs an estimated {needed / 1e9:,.1f} GB of {what} "
            f"({needed / runs / 1e6:,.1f} MB a run), but {available / 1e9:,.1f} GB is free. "
            f"{cure} eta or teacher_episodes."
        )
