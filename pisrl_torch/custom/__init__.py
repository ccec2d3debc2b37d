"""Your own system: a Gymnasium environment, its controller, and logs of that controller."""

from pisrl_torch.custom.gym_domain import GymDomain, make_gym_domain

__all__ = ["GymDomain", "make_gym_domain"]
