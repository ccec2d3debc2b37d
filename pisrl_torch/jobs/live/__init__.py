"""A job whose episodes are played by the user's own control loop."""

LIVE = "live"  # stands for the domain's name in such a job's files
