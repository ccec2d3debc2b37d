"""Controllers as plain data: PID loops, feedforward, decoupling, and their plant models."""
