"""What every other part builds on: episodes, saved state, seeds, files and compiling."""
