"""The readers behind `read_demos`. Their messages leave it to name the file."""
