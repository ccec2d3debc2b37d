"""Random streams that depend only on a key, and not on batches, threads or resumes."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


class Stream(IntEnum):
    """What a stream is for. The numbers are part of every stored result: never reorder them."""

    WORLD = 0
    EXPLORATION = 1
    LEARNER = 2


def derive_seed(*key: int) -> int:
    """A well-mixed 63-bit seed for a key such as (seed, run, phase, episode, stream)."""
    # The length keeps (1, 2) and (1, 2, 0) apart, which SeedSequence would pad to the same.
    return int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0] >> 1)


def generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def normals(rng: np.random.Generator, *shape: int) -> Tensor:
    """Standard normal float32 values. NumPy draws them, as its streams are equal on all devices."""
    return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
