"""Builds small C programs around exported headers."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror"]

# Reads rows of (observation, teacher's action), and writes rows of (action, risk).
DRIVER = """
#include <stdio.h>
#include "policy.h"
int main(void) {
    float row[PISRL_OBSERVATIONS + PISRL_ACTIONS + 1], *action = row + PISRL_OBSERVATIONS;
    pisrl_state state;
    pisrl_reset(&state);
    while (fread(row, sizeof row - sizeof *row, 1, stdin)) {
        action[PISRL_ACTIONS] = pisrl_act(&state, row, action, action);
        fwrite(action, sizeof *row, PISRL_ACTIONS + 1, stdout);
    }
    return 0;
}
"""


def build(folder, *sources, flags=()):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    names = [f"source_{number}.c" for number in range(len(sources))]
    for name, source in zip(names, sources, strict=True):
        (folder / name).write_text(source)
    subprocess.run(["gcc", *STRICT, *flags, *names, "-o", "program", "-lm"], cwd=folder, check=True)
    return folder / "program"


def run_in_c(folder, seen, taught, flags=()):
    """The actions and risks of folder/policy.h along one episode."""
    rows = np.concatenate([seen, taught], axis=1, dtype=np.float32)
    output = subprocess.check_output([build(folder, DRIVER, flags=flags)], input=rows.tobytes())
    answers = np.frombuffer(output, np.float32).reshape(len(rows), -1)
    return answers[:, :-1], answers[:, -1]
