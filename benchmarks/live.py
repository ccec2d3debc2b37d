"""Times every call of a live job from its first to its last: python -m benchmarks.live"""

import argparse
import sys
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory

import numpy as np

from pisrl_torch import Config, LiveJob, Spec
from pisrl_torch.config.training import ALGORITHMS

TARGET = 200  # microseconds, for act's 99th percentile
SPEC = Spec(12, (-1.0,) * 4, (1.0,) * 4, horizon=200)


def measure(
    algorithm: str, steps: int, clock: Callable[[], float]
) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds of `act` [episodes, horizon] and of `end_episode` [episodes]."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(0, 0.1, (SPEC.observation_size, SPEC.action_size))
    options = ALGORITHMS[algorithm]()
    config = Config(
        algorithm=options, steps=steps, max_correction_rate=0.2, progress=False, pictures=False
    )
    state, acts, ends = np.zeros(SPEC.observation_size), [], []
    with TemporaryDirectory() as folder, LiveJob(folder, SPEC, config) as job:
        while not job.finished:
            for _ in range(SPEC.horizon):
                taught = -0.3 * state @ inputs
                began = clock()
                action = job.act(state, taught)
                acts.append(clock() - began)
                state = 0.95 * state + inputs @ action + rng.normal(0, 0.05, len(state))
                job.record(float(-state @ state))
            began = clock()
            job.end_episode(state)
            ends.append(clock() - began)
    return 1e6 * np.reshape(acts, (-1, SPEC.horizon)), 1e6 * np.array(ends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=["pisrl_plus", "pisrl"])
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--cpu", action="store_true", help="leave out waits, on a busy machine")
    arguments = parser.parse_args()
    clock = time.thread_time if arguments.cpu else time.perf_counter
    print(
        "| learner | act: median | 99th percentile | first call | "
        "first of an episode, median | end_episode: median | longest |"
    )
    print("| --- " * 7 + "|")
    met = True
    for algorithm in arguments.algorithms:
        acts, ends = measure(algorithm, arguments.steps, clock)
        figures = (*np.percentile(acts, [50, 99]), acts[0, 0], np.median(acts[:, 0]))
        cells = [f"{it:.0f} µs" for it in figures]
        cells += [f"{it / 1000:.0f} ms" for it in (np.median(ends), ends.max())]
        print(f"| `{algorithm}` | {' | '.join(cells)} |")
        met &= figures[1] < TARGET
    if not met:
        sys.exit(f"act's 99th percentile is not under {TARGET} µs.")


if __name__ == "__main__":
    main()
