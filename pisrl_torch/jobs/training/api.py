"""Training from Python."""

import os
from collections.abc import Sequence
from pathlib import Path

from pisrl_torch.config.recipe import Recipe, absolute, column_name, column_names
from pisrl_torch.config.training import Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.inputs import Arrays
from pisrl_torch.jobs.training.job import run_job
from pisrl_torch.jobs.training.result import Result
from pisrl_torch.jobs.training.stopping import Interrupted, Stop
from pisrl_torch.plants.base import Domain
from pisrl_torch.storage.claim import claimed
from pisrl_torch.storage.run_folder import new_folder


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
    """Improve on the teacher of `domain`, and write policies, logs and checkpoints to a folder.

    output: that folder; by default a new one under outputs/.
    demos: a log of control, as a file or as arrays (observations, actions[, rewards[, episodes]]).
    demo_observations, demo_actions: the file's columns, if not obs_0... and action_0...
    demo_rewards, demo_episodes: its columns, if not reward and episode. False ignores them.
    trust_demos: use the log even if it contradicts the teacher.
    start_from: a policy file that every run starts from.
    resume: if `output` holds this job already, go on with it, up to `config.episodes`.

    Bad input raises `PisrlError`. Ctrl-C and SIGTERM save, and then raise `KeyboardInterrupt`.
    """
    if not isinstance(domain, Domain):
        raise PisrlError(
            f"train needs a Domain, not {domain!r}. Make one with make_domain(name) or "
            "GymDomain(id, teacher)."
        )
    if not isinstance(config, Config | None):
        raise PisrlError(f"config must be a Config, such as Config(runs=4), not {config!r}.")
    if resume and output is None:
        raise PisrlError("resume=True needs the job's folder. Give it as output.")
    log: str | None = None
    if isinstance(demos, str | os.PathLike):
        log, demos = absolute(demos), None
    recipe = Recipe(
        {"name": getattr(domain, "name", type(domain).__name__), **domain.options},
        config or Config(),
        log if demos is None else "<arrays>",
        column_names(demo_observations),
        column_names(demo_actions),
        absolute(start_from),
        column_name("demo_rewards", demo_rewards),
        column_name("demo_episodes", demo_episodes),
        trust_demos,
    )
    path = Path(output or new_folder()).expanduser().absolute()
    with Stop() as stop, claimed(path, recipe.settings(), resume) as folder:
        try:
            return run_job(domain, recipe, folder, stop, demos)
        except Interrupted as error:
            error.add_note(f"To go on, call train again with output={str(path)!r}, resume=True.")
            raise
