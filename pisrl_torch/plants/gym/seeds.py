"""Makes an episode depend on its seed, also where reset() ignores it."""

import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from pisrl_torch.core.user_code.blame import blame, defined_at
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.spaces import flatten
from pisrl_torch.plants.gym.wrappers import Env, layers

SEEDS = 2**31  # many environments pass their seed to a generator that takes only 31 bits
TRIAL_SEEDS = (0, 1, 0)
GENERATORS = (np.random.Generator, np.random.RandomState)

# The bit generator behind np.random.normal() and the like.
global_generator = np.random.get_bit_generator  # type: ignore[attr-defined]
use_global_generator = np.random.set_bit_generator  # type: ignore[attr-defined]

AttributePath = tuple[str, ...]  # from the outermost wrapper to a generator


class Seeding:
    """Resets environments. Each row of a batch gets NumPy's global generator to itself."""

    def __init__(self) -> None:
        self._generators: dict[int, np.random.MT19937] = {}
        self._ignored: set[AttributePath] = set()  # generators that reset() does not seed
        self._unseeded = False  # whether np_random, which is made on first use, is one of them
        self._seeds_everything = False  # also seed(), and Python's and torch's generators
        self._fixed_start: np.ndarray | None = None  # if every seed gave the same

    def generator(self, row: int) -> np.random.MT19937:
        if row not in self._generators:
            self._generators[row] = np.random.MT19937(0)
        return self._generators[row]

    def reset(self, env: Env, seed: int, row: int = 0, run: int = 0) -> tuple[Any, Any]:
        """(observation, info)"""
        seed %= SEEDS
        users_generator = global_generator()
        use_global_generator(self.generator(row))
        try:
            np.random.seed(seed)
            self._seed_ignored_generators(env, seed)
            answer = (
                _reset_seeding_everything(env, seed)
                if self._seeds_everything
                else env.reset(seed=seed)
            )
        except Exception as error:
            raise blame(error, "The environment", f"in reset() of run {run}") from error
        finally:
            use_global_generator(users_generator)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise PisrlError(
                f"The environment's reset() in run {run} must return (observation, info)."
                f"{defined_at(env.unwrapped.reset)}"
            )
        return answer

    def adapt(self, env: Env, names: Sequence[str]) -> str | None:
        """Find what must be seeded for `env` to repeat a start. Returns a note if that fails."""
        starts, states = [], []
        for seed in TRIAL_SEEDS:
            starts.append(self._start(env, seed))
            states.append({place: _state(it) for place, it in _generators(env)})
        first, other, again = states
        self._ignored = {it for it in again if not first.get(it) == again[it] != other.get(it)}
        own = (*["env"] * (len(layers(env)) - 1), "_np_random")
        self._unseeded = own in self._ignored or own not in again
        self._ignored.discard(own)
        if all(np.array_equal(start, starts[0]) for start in starts):
            self._fixed_start = starts[0]
        if not _unrepeated(starts) or not self._differing(env):
            return None
        self._seeds_everything = True
        if not (differing := self._differing(env)):
            return None
        self._seeds_everything = False
        value = names[differing[0]] if names else f"observed value {differing[0]}"
        return (
            f"The environment ignores its seed: two resets with the same one differ in {value}. "
            "Runs cannot be repeated, and a gain takes more episodes to prove. In a simulator, "
            "draw from self.np_random after super().reset(seed=seed), and carry nothing over "
            "from the last episode, such as a clock or a wrapper's statistics."
        )

    def check_copy(self, env: Env) -> str | None:
        """A note if every seed gave the same start, but this new copy has another."""
        if self._fixed_start is None:
            return None
        if np.allclose(self._start(env, TRIAL_SEEDS[0]), self._fixed_start, 1e-4, 1e-6):
            return None
        return (
            "The environment seems to draw its randomness when it is made, and to ignore the seed "
            "given to reset(). Each run may then learn on one episode over and over, and cannot "
            "be repeated. Seed it in a wrapper's reset()."
        )

    def _differing(self, env: Env) -> list[int]:
        return _unrepeated([self._start(env, seed) for seed in TRIAL_SEEDS])

    def _start(self, env: Env, seed: int) -> np.ndarray:
        return flatten(self.reset(env, seed)[0]).astype(np.float64)

    def _seed_ignored_generators(self, env: Env, seed: int) -> None:
        if self._unseeded:
            env.unwrapped.np_random = np.random.default_rng(seed)
        for index, place in enumerate(sorted(self._ignored)):
            it: Any = env
            for name in place:
                it = getattr(it, "__dict__", {}).get(name)
            if isinstance(it, GENERATORS):
                bits = _bits(it)
                bits.state = type(bits)([seed, index + 1]).state
                if isinstance(it, np.random.RandomState):
                    it.set_state({**bits.state, "has_gauss": 0, "gauss": 0.0})


def _reset_seeding_everything(env: Env, seed: int) -> Any:
    """Reset with every other source of randomness seeded, and leave the global ones as found."""
    python_state = random.getstate()
    random.seed(seed)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            with suppress(AttributeError, NotImplementedError, TypeError):
                env.unwrapped.seed(seed)  # type: ignore[attr-defined]
            return env.reset(seed=seed)
    finally:
        random.setstate(python_state)


def _unrepeated(starts: list[np.ndarray]) -> list[int]:
    """Positions at which the same seed gave another value, beyond a solver's rounding."""
    first, other, again = starts
    return np.flatnonzero(abs(again - first) > 1e-6 + 1e-3 * abs(other - first)).tolist()


def _generators(env: Env) -> Iterator[tuple[AttributePath, Any]]:
    """The NumPy generators of each wrapper, and of the objects that it holds."""
    for depth, layer in enumerate(found := layers(env)):
        for name, part in vars(layer).items():
            place = (*["env"] * depth, name)
            if isinstance(part, GENERATORS):
                yield place, part
            elif not any(part is it for it in found):
                for inner, it in getattr(part, "__dict__", {}).items():
                    if isinstance(it, GENERATORS) and it is not np.random.mtrand._rand:
                        yield (*place, inner), it


def _bits(generator: Any) -> Any:
    modern = isinstance(generator, np.random.Generator)
    return generator.bit_generator if modern else generator._bit_generator


def _state(generator: Any) -> int:
    """The generator's next number, as a fingerprint of its state. The state is left as it is."""
    bits = _bits(generator)
    state = bits.state
    number, bits.state = int(bits.random_raw()), state
    return number
