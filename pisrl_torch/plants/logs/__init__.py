"""Reads logs of control. Errors do not name the file: `read_demos` adds that."""
