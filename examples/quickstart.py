"""Train and deploy in ten lines: python examples/quickstart.py"""

import numpy as np

from pisrl_torch import Config, GymDomain, PlusOptions, load_policy, train


def push_along(observation: np.ndarray) -> float:
    return 1.0 if observation[1] >= 0 else -1.0


# The episode terminates at the goal, which is no failure.
domain = GymDomain("MountainCarContinuous-v0", push_along, failure="never")
result = train(domain, Config(algorithm=PlusOptions(), runs=1, steps=20_000))
policy = load_policy(result.folder, teacher=push_along)
print(result, policy.act(np.array([-0.5, 0.0])), sep="\n")
