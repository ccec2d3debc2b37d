"""Stable-Baselines3's SAC and PPO, as residuals on the teacher."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.field import scoring
from benchmarks.field.records import Learning, Score
from benchmarks.field.residual import ResidualEnv, Shaping, Tally, Vector, seeds
from pisrl_torch import Domain, PisrlError


class Setting(NamedTuple):
    algorithm: str  # sac or ppo
    capped: bool = True  # or else a residual can reach any action
    few_steps: bool = False  # one environment, and for SAC an update a step
    # tuning.py chose these two.
    reach: float = 3.0  # the cap on a residual, in spreads of the teacher's action
    learning_rate: float = 1e-3


ALGORITHMS = ("sac", "ppo")
ENVS = 8  # which share each call of the network
WATCHED_STEPS, WATCHED_SHARE = 1000, 0.1  # the teacher first plays the lesser of the two
FIRST_NOISE = 0.2  # of the cap, which also sizes the noise of a residual that has none
LONGEST_SIGHT = 100  # steps that the discount spans; a quarter of the episode if that is less
NETWORKS = {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}}
SAC_STEPS_AN_UPDATE = 16
PPO_STEPS_A_ROLLOUT = 1024
PPO_BATCHES = 8  # of a rollout


class GentleSAC(SAC):
    def _sample_action(self, learning_starts: int, *others: Any, **keywords: Any) -> Any:
        """Explores with its policy from the first step, where SAC would act at random."""
        return super()._sample_action(0, *others, **keywords)


def run_rival(
    domain: Domain, setting: Setting, steps: int, seed: int, episodes: int
) -> tuple[Learning, Score]:
    """Learns from at most `steps` steps, and is then scored on `episodes` episodes."""
    torch.distributions.Distribution.set_default_validate_args(False)
    spec = domain.spec
    shaping = Shaping(1 - 1 / min(max(spec.horizon / 4, 2), LONGEST_SIGHT))
    tally, worlds = Tally(), seeds(seed, ALGORITHMS.index(setting.algorithm))
    make = partial(ResidualEnv, domain, shaping, tally, worlds)
    plants = DummyVecEnv([make] * (1 if setting.few_steps else ENVS))
    # No clip on rewards, as it would cut the cost of a failure.
    with closing(VecNormalize(plants, gamma=shaping.discount, clip_reward=math.inf)) as env:
        watching = min(WATCHED_STEPS, WATCHED_SHARE * steps)
        plants.env_method("watch_teacher", setting.reach, watching, indices=0)
        watched = list(tally.episodes)
        if (left := steps - tally.steps) < 2 * ENVS * PPO_BATCHES:
            raise PisrlError(f"Watching the teacher took {tally.steps} steps. Give it more.")
        cap = np.asarray(shaping.scale)
        if not setting.capped:
            shaping.scale = np.subtract(spec.action_high, spec.action_low, dtype=np.float32)
        log_cap = np.log(cap / shaping.scale)  # [action], in the residual's own units
        common = {"gamma": shaping.discount, "learning_rate": setting.learning_rate, "seed": seed}
        build = _sac if setting.algorithm == "sac" else _ppo
        model, stride = build(env, left, log_cap, device="cpu", **common)
        model.set_logger(Logger(None, []))
        # No layer here has a training mode, and switching takes a tenth of the time.
        model.policy.set_training_mode = lambda mode: None  # type: ignore[method-assign]
        model.learn(left - left % stride)

    def act(observation: Vector) -> Vector:
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    with closing(ResidualEnv(domain, shaping, Tally(), worlds)) as plant:
        score = scoring.score(partial(plant.play, act), episodes)
    learning = Learning.of(tally.episodes, watched)
    return replace(learning, steps=tally.steps), score  # with the episodes that the budget cut off


def _sac(env: VecNormalize, steps: int, log_cap: Vector, **common: Any) -> tuple[SAC | PPO, int]:
    """The model, and how many steps it takes at a time."""
    often = env.num_envs == 1
    stride = 1 if often else SAC_STEPS_AN_UPDATE
    model = GentleSAC(
        "MlpPolicy",
        env,
        buffer_size=steps,
        learning_starts=100 if often else 500,
        batch_size=256,
        train_freq=stride // env.num_envs,
        n_steps=5,
        tau=0.005 if often else 0.04,  # eight times the default where updates are few
        ent_coef="auto_0.002",  # returns are scaled to about 1, and a step changes them little
        target_entropy=float((log_cap - 1).sum()),  # the default, in units of the cap
        policy_kwargs=dict(NETWORKS),
        **common,
    )
    critics = (*model.critic.q_networks, *model.critic_target.q_networks)
    for layer in (model.actor.mu, *(list(critic.children())[-1] for critic in critics)):
        _make_constant(layer, 0.0)
    _make_constant(model.actor.log_std, log_cap + math.log(FIRST_NOISE))
    return model, stride


def _ppo(env: VecNormalize, steps: int, log_cap: Vector, **common: Any) -> tuple[SAC | PPO, int]:
    rollouts = max(round(steps / PPO_STEPS_A_ROLLOUT), 1)
    batch = steps // (rollouts * PPO_BATCHES)
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=batch * PPO_BATCHES // env.num_envs,
        batch_size=batch,
        policy_kwargs=dict(NETWORKS),
        **common,
    )
    _make_constant(model.policy.action_net, 0.0)
    model.policy.log_std.data[:] = torch.as_tensor(log_cap + math.log(FIRST_NOISE))
    return model, batch * PPO_BATCHES


def _make_constant(layer: Any, value: float | Vector) -> None:
    torch.nn.init.zeros_(layer.weight)
    layer.bias.data[:] = torch.as_tensor(value)
