"""Running a job: training, live control, workers, storage and the commands."""
