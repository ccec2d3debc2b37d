"""Prints pip constraints that hold each dependency at the lowest version in pyproject.toml.

Its argument is the version of torch, whose older wheels bring gigabytes of CUDA on Linux.
"""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
wanted = chain(project["dependencies"], *project["optional-dependencies"].values())
lowest = dict(found.groups() for it in wanted if (found := re.match(r"(.+?)>=([\d.]+)", it)))
for name, version in (lowest | {"torch": sys.argv[1]}).items():
    print(f"{name}=={version}")
