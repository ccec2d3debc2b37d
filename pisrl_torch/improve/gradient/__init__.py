"""`pisrl_plus`: a smooth correction to the teacher, which acts only near the cases."""
