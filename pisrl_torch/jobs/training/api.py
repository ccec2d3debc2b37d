"""Starts or resumes a job, with the log and the policy that it may start from."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from pisrl_torch.config.checks import check_type
from pisrl_torch.config.recipe import ARRAYS, Recipe
from pisrl_torch.config.training import Config
from pisrl_torch.control.tuning import tunable_of
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.job import Job, JobState
from pisrl_torch.jobs.training.memory import check_memory
from pisrl_torch.jobs.training.pool import WorkerPool
from pisrl_torch.jobs.training.result import Result
from pisrl_torch.jobs.training.stopping import Interrupted, Stop
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.tensorboard_result import write_overview
from pisrl_torch.plants.base import Domain, Spec
from pisrl_torch.plants.logs.demonstrations import Demonstrations
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.claim import claimed, with_kept_options
from pisrl_torch.storage.run_folder import RunFolder, new_folder

# Observations [rows, observation] and actions [rows, action], then perhaps rewards [rows], then
# perhaps a label [rows] that changes with the episode.
Arrays = tuple[ArrayLike, ...]


def train(
    domain: Domain,
    config: Config | None = None,
    output: str | Path | None = None,
    *,
    demos: str | Path | Arrays | None = None,
    demo_observations: Sequence[str | int] | None = None,
    demo_actions: Sequence[str | int] | None = None,
    demo_rewards: str | int | None = None,
    demo_episodes: str | int | None = None,
    trust_demos: bool = False,
    start_from: str | Path | None = None,
    resume: bool = False,
) -> Result:
    """Improve on a domain's teacher, and write policies, logs and checkpoints to a folder.

    Args:
        domain: the system with its teacher.
        config: the settings. By default, `Config()`.
        output: the folder. By default, a new one under outputs/.
        demos: a log, as a file or as arrays (observations, actions[, rewards[, episodes]]).
        demo_observations, demo_actions: the file's columns, if not obs_0... and action_0...
        demo_rewards, demo_episodes: its columns, if not reward and episode. False ignores them.
        trust_demos: use the log even if it contradicts the teacher.
        start_from: a policy file that every run starts from.
        resume: if `output` holds this job already, go on with it.

    Returns:
        The finished job, with its verdicts and policy files.

    Raises:
        PisrlError: for bad input.
        KeyboardInterrupt: after Ctrl-C or SIGTERM, once the job is saved.
    """
    check_type("domain", domain, Domain, "a Domain, as from make_domain or GymDomain")
    check_type("config", config, Config | None, "a Config, such as Config(runs=4)")
    if resume and output is None:
        raise PisrlError("resume=True needs the job's folder. Give it as output.")
    keys = {"name": getattr(domain, "name", type(domain).__name__), **domain.options}
    log = demos, demo_observations, demo_actions
    recipe = Recipe(
        keys, config or Config(), *log, start_from, demo_rewards, demo_episodes, trust_demos
    )
    path = Path(output or new_folder()).expanduser().absolute()
    with Stop() as stop, claimed(path, recipe.settings(), resume) as folder:
        try:
            return run_job(domain, recipe, folder, stop, demos)
        except Interrupted as error:
            error.add_note(f"To go on, call train again with output={str(path)!r}, resume=True.")
            raise


def run_job(
    domain: Domain, recipe: Recipe, folder: RunFolder, stop: Stop, demos: Any = None
) -> Result:
    """Play the job in a claimed `folder` to its end, from its checkpoint if it has one."""
    recipe = with_kept_options(recipe, folder.path)
    task = Task(domain.spec, domain.defaults, recipe.config, tunable=tunable_of(domain))
    config, state = recipe.config, JobState.read(folder, task, recipe)
    if folder.has_finished(recipe.settings()):
        return Result(folder.path, folder.summary)
    if state is not None:
        state.check_same_system(domain.spec)
    elif folder.policy_path(0).exists():
        raise PisrlError(
            f"{folder.path} has no checkpoint, so its job cannot go on. "
            f"A new job can take start_from={folder.policy_path(0)}."
        )
    check_memory(task)
    inputs: tuple[Any, ...] = ()
    # Once every learner is made, these files are no longer needed.
    if state is None or any(run.learner is None and not run.gave_up(task) for run in state.runs):
        log = load_demos(recipe, domain.spec, demos, getattr(domain, "dt", None))
        inputs = log, load_start(recipe, domain.spec)
    with WorkerPool(domain, config, *inputs) as trainer:
        job = Job(trainer, domain, recipe, folder, state)
        job.announce(f"on {domain.describe()}")
        job.run(trainer, stop)
    folder = RunFolder(folder.path)
    write_overview(folder, domain.defaults, config.pictures)
    return Result(folder.path, folder.summary)


def load_demos(
    recipe: Recipe, spec: Spec, arrays: Any, dt: float | None = None
) -> Demonstrations | None:
    """`arrays` count if the recipe names no file. `dt` is the plant's sample time in seconds."""
    if recipe.demos is None:
        return None
    from pisrl_torch.plants.logs import reading  # slow to import

    if recipe.demos == ARRAYS:
        log, source = reading.demos_from_arrays(arrays, spec), "demos"
    else:
        names = recipe.demo_observations, recipe.demo_actions
        log = reading.read_demos(
            recipe.demos, spec, *names, recipe.demo_rewards, recipe.demo_episodes, dt=dt
        )
        source = f"demos={recipe.demos}"
    for remark in log.assumptions:
        warnings.warn(f"{source}: {remark}", stacklevel=2)
    log.trusted = recipe.trust_demos
    return log


def load_start(recipe: Recipe, spec: Spec) -> Policy | None:
    if recipe.start_from is None:
        return None
    path = Path(recipe.start_from)
    if path.is_dir():
        raise PisrlError(
            f"start_from={path} is a folder. Name one of its policy_<run>.safetensors files, "
            "or go on with its job through resume."
        )
    policy, trained, _ = read_policy(path)
    sizes = [(it.observation_size, it.action_size) for it in (trained, spec)]
    if sizes[0] != sizes[1]:
        raise PisrlError(
            f"start_from={path} has (observations, actions) of sizes {sizes[0]}, but this domain "
            f"has {sizes[1]}. Give a policy that was trained on the same system."
        )
    trained.check_same_order(spec, f"start_from={path}")
    return None if policy.kind == Kind.TEACHER else policy  # every job starts from the teacher
