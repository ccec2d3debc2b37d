"""Logs of control: their readers, whose messages leave it to `read_log` to name the file, and
their comparison with the teacher."""
