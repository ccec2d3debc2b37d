"""Whether a policy is better: the trial, its evidence, evaluation and stress tests."""
