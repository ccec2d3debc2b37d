"""Gymnasium ids of the built-in domains. Torch and Numba load only when one is made."""

import gymnasium

# The domain and its horizon, repeated here because reading it would import torch.
ENVIRONMENTS = {
    "pisrl_torch/CarParking-v0": ("car_parking", 150),
    "pisrl_torch/PoleBalancing-v0": ("pole_balancing", 10_000),
    "pisrl_torch/Helicopter-v0": ("helicopter", 6000),
    "pisrl_torch/Simba-v0": ("simba", 52),
}


def register() -> None:
    for env_id, (name, horizon) in ENVIRONMENTS.items():
        if env_id not in gymnasium.registry:
            gymnasium.register(
                env_id,
                entry_point="pisrl_torch.paper.domains.gym_env:make_env",
                max_episode_steps=horizon,
                kwargs={"name": name},
            )
