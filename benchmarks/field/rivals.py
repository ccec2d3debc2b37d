"""Stable-Baselines3's SAC and PPO, as residuals on the teacher."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.field import scoring
from benchmarks.field.records import Learning, Score
from benchmarks.field.residual import ResidualEnv, Shaping, Tally, Vector, seeds
from pisrl_torch import Domain, PisrlError


class Setting(NamedTuple):
    reach: float  # the largest residual, in spreads of the teacher's action
    learning_rate: float


SETTINGS = {"sac": Setting(3.0, 1e-3), "ppo": Setting(3.0, 1e-3)}  # chosen by tuning.py
ENVS = 8  # which share each call of the network
FIRST_NOISE = 0.2  # of the largest residual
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
    domain: Domain, name: str, steps: int, seed: int, episodes: int, setting: Setting | None = None
) -> tuple[Learning, Score]:
    """Learns from at most `steps` steps, and is then scored on `episodes` episodes."""
    setting = setting or SETTINGS[name]
    torch.distributions.Distribution.set_default_validate_args(False)
    shaping = Shaping(1 - 1 / min(max(domain.spec.horizon / 4, 2), LONGEST_SIGHT))
    tally, worlds = Tally(), seeds(seed, list(SETTINGS).index(name))
    plants = DummyVecEnv([partial(ResidualEnv, domain, shaping, tally, worlds)] * ENVS)
    # No clip on rewards, as it would cut the cost of a failure.
    with closing(VecNormalize(plants, gamma=shaping.discount, clip_reward=math.inf)) as env:
        plants.env_method("watch_teacher", setting.reach, indices=0)
        watched = list(tally.episodes)
        if (left := steps - tally.steps) < 2 * ENVS * PPO_BATCHES:
            raise PisrlError(f"Watching the teacher took {tally.steps} steps. Give more --steps.")
        common = {"gamma": shaping.discount, "learning_rate": setting.learning_rate, "seed": seed}
        model, stride = (_sac if name == "sac" else _ppo)(env, left, device="cpu", **common)
        model.set_logger(Logger(None, []))
        # No layer here has a training mode, and switching takes a tenth of the time.
        model.policy.set_training_mode = lambda mode: None  # type: ignore[method-assign]
        model.learn(left - left % stride)

    def act(observation: Vector) -> Vector:
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    with closing(ResidualEnv(domain, shaping, Tally(), worlds)) as plant:
        score = scoring.score(partial(plant.play, act), episodes)
    learning = Learning.of(tally.episodes, tally.ends, watched, steps)
    return replace(learning, steps=tally.steps), score  # with the episodes that the budget cut off


def _sac(env: VecNormalize, steps: int, **common: Any) -> tuple[SAC | PPO, int]:
    """The model, and how many steps it takes at a time."""
    model = GentleSAC(
        "MlpPolicy",
        env,
        buffer_size=steps,
        learning_starts=500,
        batch_size=256,
        train_freq=SAC_STEPS_AN_UPDATE // ENVS,
        n_steps=5,
        tau=0.04,  # eight times the default, as updates are few
        ent_coef="auto_0.002",  # returns are scaled to about 1, and a step changes them little
        policy_kwargs=dict(NETWORKS),
        **common,
    )
    critics = (*model.critic.q_networks, *model.critic_target.q_networks)
    for layer in (model.actor.mu, *(list(critic.children())[-1] for critic in critics)):
        _make_constant(layer, 0.0)
    _make_constant(model.actor.log_std, math.log(FIRST_NOISE))
    return model, SAC_STEPS_AN_UPDATE


def _ppo(env: VecNormalize, steps: int, **common: Any) -> tuple[SAC | PPO, int]:
    rollouts = max(round(steps / PPO_STEPS_A_ROLLOUT), 1)
    batch = steps // (rollouts * PPO_BATCHES)
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=batch * PPO_BATCHES // ENVS,
        batch_size=batch,
        policy_kwargs={**NETWORKS, "log_std_init": math.log(FIRST_NOISE)},
        **common,
    )
    _make_constant(model.policy.action_net, 0.0)
    return model, batch * PPO_BATCHES


def _make_constant(layer: Any, value: float) -> None:
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.constant_(layer.bias, value)
