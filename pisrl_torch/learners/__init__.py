"""Learners turn trajectories into policies. They know no engine and no domain."""
