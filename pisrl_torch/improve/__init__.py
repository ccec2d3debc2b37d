"""`pisrl_plus`. `choice.py` says which of its updates a job gets."""
