"""Your own system: a Gymnasium environment, its controller, and logs of that controller."""
