"""The one exception that means bad input rather than a bug."""


class PisrlError(Exception):
    """Something the user can mend. The message names the cause and the cure."""
