"""Stable-Baselines3 on our Gymnasium environments, for as long as one run of pisrl_plus takes."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.reproduce.jobs import SEED, Job, Training
from pisrl_torch.core.disk import read_json, write_json
from pisrl_torch.paper.domains.gym_env import EquationGymEnv, make_env

RESULT = "sb3.json"
VERSION = 1
# The most that a residual adds to the teacher's action. With PPO's first noise, exp(LOG_STD) of
# that, exploration starts at about the paper's high risk.
RESIDUAL_SCALE = {"helicopter": 0.05, "car_parking": 0.5}
LOG_STD = -1.5
# A result stands while the time that it was given is within this factor of the time now due.
TIME_TOLERANCE = 1.25


@dataclass(frozen=True)
class Sb3Run:
    seconds: float
    steps: int
    episodes: int  # that ended during training, as `failures` did
    failures: int
    final_return: float  # the mean of the deterministic policy
    final_failures: int


class Tally(gymnasium.Wrapper):
    """Counts what is played. With a `residual` scale, actions are added to the teacher's."""

    def __init__(self, env: EquationGymEnv, residual: float | None) -> None:
        super().__init__(env)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, env.action_space.shape, np.float32)
        self._teacher, self._residual = env.teacher, residual
        self.steps = self.episodes = self.failures = 0
        self.reward = 0.0

    def reset(self, **keywords: Any) -> tuple[NDArray[Any], dict[str, Any]]:
        self._observation, info = self.env.reset(**keywords)
        return self._observation, info

    def step(self, action: NDArray[Any]) -> tuple[NDArray[Any], float, bool, bool, dict[str, Any]]:
        if self._residual is not None:
            action = self._teacher(self._observation) + self._residual * action
        self._observation, reward, terminated, truncated, info = self.env.step(action)
        self.steps += 1
        self.episodes += terminated or truncated
        self.failures += info["failed"]
        self.reward += float(reward)
        return self._observation, float(reward), terminated, truncated, info


@dataclass(frozen=True)
class Sb3(Job):
    name: str
    algorithm: str  # ppo or sac
    residual: bool
    peer: Training  # whose time a run gets
    runs: int
    evaluation_episodes: int

    @property
    def needs(self) -> tuple[Job, ...]:
        return (self.peer,)

    @property
    def seconds(self) -> float:
        return self.runs * (1 + self.peer.seconds / self.peer.config["runs"])

    def results(self, root: Path) -> list[Sb3Run]:
        return [Sb3Run(**run) for run in self._read(root)["runs"]]

    def finished(self, root: Path) -> bool:
        written = self._stamped(root, self._settings) and (root / self.name / RESULT).is_file()
        if not (written and self.peer.finished(root)):
            return False
        ratio = self._read(root)["allowed"] / run_seconds(self.peer, root)
        return 1 / TIME_TOLERANCE <= ratio <= TIME_TOLERANCE

    def run(self, root: Path) -> None:
        folder, allowed = self._claim_folder(root, self._settings), run_seconds(self.peer, root)
        runs = [asdict(self._train(SEED + run, allowed)) for run in range(self.runs)]
        write_json(folder / RESULT, "sb3", VERSION, {"allowed": allowed, "runs": runs})

    def _read(self, root: Path) -> dict[str, Any]:
        return read_json(root / self.name / RESULT, "sb3", VERSION)

    @property
    def _settings(self) -> dict[str, Any]:
        sizes = {"runs": self.runs, "evaluation_episodes": self.evaluation_episodes}
        return {**sizes, "seed": SEED, "residual": self._scale, "log_std": LOG_STD}

    @property
    def _scale(self) -> float | None:
        return RESIDUAL_SCALE[self.peer.domain] if self.residual else None

    def _train(self, seed: int, allowed: float) -> Sb3Run:
        from stable_baselines3 import PPO, SAC
        from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

        torch.set_num_threads(1)
        played, tested = (Tally(make_env(self.peer.domain), self._scale) for _ in range(2))
        spare = make_env(self.peer.domain)  # so that compiling is not charged to the learner
        spare.step(spare.teacher(spare.reset(seed=seed)[0]))
        env = VecNormalize(DummyVecEnv([lambda: played]))
        model: PPO | SAC
        if self.algorithm == "ppo":
            noise = {"log_std_init": LOG_STD} if self.residual else {}
            model = PPO("MlpPolicy", env, seed=seed, device="cpu", policy_kwargs=noise)
        else:
            model = SAC("MlpPolicy", env, seed=seed, device="cpu")
        began = time.perf_counter()
        model.learn(10**12, callback=lambda *_: time.perf_counter() - began < allowed)
        seconds = time.perf_counter() - began
        for episode in range(self.evaluation_episodes):
            observation, _ = tested.reset(seed=seed * 10_000 + episode)
            while tested.episodes == episode:
                action, _ = model.predict(env.normalize_obs(observation), deterministic=True)
                observation, *_ = tested.step(action)
        final = tested.reward / tested.episodes
        return Sb3Run(
            seconds, played.steps, played.episodes, played.failures, final, tested.failures
        )


def run_seconds(job: Training, root: Path) -> float:
    """The wall time of one run, all its phases and logging included."""
    return job.folder(root).summary.wall_seconds / job.config["runs"]
