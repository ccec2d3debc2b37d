"""The model-free update: an off-policy actor-critic with a replay buffer."""
