"""`pisrl_plus`: a residual policy on top of the teacher, learned within the known space."""
