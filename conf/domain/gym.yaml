# Your own Gymnasium environment and controller. docs/own-system.md explains each key.
# Code is named as file.py:name or module:name.
name: gym
id: null              # a registered environment, such as Pendulum-v1
entry_point: null     # in place of id: a class or function that makes the environment
kwargs: {}            # keywords for making it: +domain.kwargs.g=9.81
teacher: null         # a function, a class with reset(), or a Stable-Baselines3 .zip
max_steps: null       # the time limit, if the environment has none

# A step fails if any of these says so. With none given, termination is failure.
failure: null         # terminated, never, or a function (observation, reward, terminated, info)
failure_reward: null  # a step's reward is this or less
failure_info: null    # this key of info, such as cost, is true or above 0
