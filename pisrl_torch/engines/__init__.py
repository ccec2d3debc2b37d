"""Engines play episodes under a policy and return trajectories."""
