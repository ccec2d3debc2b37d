"""pisrl-eval --stress: the teacher and a policy on a plant that is not as it was."""
