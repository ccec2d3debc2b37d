"""Functional Mock-up Units: as the plant, as the teacher, and as a form of the policy."""

from importlib.util import find_spec

from pisrl_torch.errors import PisrlError


def require_fmpy() -> None:
    if find_spec("fmpy") is None:
        raise PisrlError(
            "FMUs need FMPy, which comes with the extra fmu and is not installed. In a clone, "
            'run: pip install ".[fmu]"'
        )
