"""What is learned on: Gymnasium environments, FMUs, teachers and logs."""
