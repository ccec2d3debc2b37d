"""A water tank that never resets. It stands for a rig, and knows nothing of pisrl_torch.

It prints "level setpoint", and reads the inlet valve's opening for the next step, a line each.
"""

import math
import random
import sys

STEPS_PER_SETPOINT = 25


def main() -> None:
    chance = random.Random(0)
    level, setpoint, demand = 0.5, 0.5, 1.0
    print(level, setpoint, flush=True)
    for step, line in enumerate(sys.stdin, start=1):
        demand += 0.02 * (1 - demand) + chance.gauss(0, 0.01)
        level = max(level + 0.1 * float(line) - 0.07 * demand * math.sqrt(level), 0.0)
        if step % STEPS_PER_SETPOINT == 0:
            setpoint = chance.uniform(0.3, 0.7)
        print(level + chance.gauss(0, 0.002), setpoint, flush=True)


if __name__ == "__main__":
    main()
