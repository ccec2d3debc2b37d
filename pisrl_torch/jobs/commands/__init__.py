"""The training command. Hydra stays in here, and torch loads only once a job starts."""
