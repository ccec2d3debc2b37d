"""Converts between observations in an environment's own form and the flat rows of a policy."""

import math
from collections.abc import Mapping
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import torch

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.gym.observed import InfoValue


class Batch(NamedTuple):
    rows: np.ndarray  # [batch, observation] float32
    parts: list[np.ndarray]  # each [batch, *shape], in the precision they came in
    single: bool  # whether one observation was given, without a batch axis
    infos: list[Mapping[str, Any]] | None = None  # one for each row, for `Teacher.act`


def as_numbers(value: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(value.detach().cpu() if torch.is_tensor(value) else value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise PisrlError(f"{what} must be an array of numbers, but is {value!r:.80}.")
    return array


def in_float32(rows: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return rows.astype(np.float32)


def finite_rows(rows: np.ndarray, what: str) -> np.ndarray:
    """`rows` [batch, values] in float32."""
    rows = in_float32(rows)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise PisrlError(
            f"{what} has {rows[row, column]} as value {column} of row {row}, so no action is "
            "given. Check where that value comes from."
        )
    return rows


def _one_for_each(info: Any, count: int) -> list[Mapping[str, Any]]:
    infos = [info] if isinstance(info, Mapping) else info
    if not (
        isinstance(infos, list | tuple)
        and len(infos) == count
        and all(isinstance(it, Mapping) for it in infos)
    ):
        raise PisrlError(
            f"info must be a dict, or for a batch a list with a dict for each of its {count} rows, "
            f"but is {info!r:.80}."
        )
    return list(infos)


class Layout:
    def __init__(self, spec: Spec, saved: Any) -> None:
        """`saved` is a `GymDomain.layout`, or None for flat observations and actions."""
        self._size = spec.observation_size
        saved = saved or {"observation": [[[], [self._size]]], "action": [spec.action_size]}
        try:
            self._keys = [tuple(keys) for keys, _ in saved["observation"]]
            self._shapes = [tuple(map(int, shape)) for _, shape in saved["observation"]]
            self._tuples = {tuple(keys) for keys in saved.get("tuples", ())}
            self._whole_numbers = set(saved.get("whole_numbers", ()))
            self._info = [InfoValue.from_plain(*it) for it in saved.get("info", ())]
            self.action_shape = tuple(map(int, saved["action"]))
            self._own_size = sum(map(math.prod, self._shapes))
            sizes = self._own_size + sum(it.size for it in self._info), math.prod(self.action_shape)
        except (KeyError, TypeError, ValueError):
            sizes = (0, 0)
        if sizes != (self._size, spec.action_size):
            raise PisrlError(
                "The policy's shapes do not fit it. Use a file that pisrl_torch wrote."
            )

    def read(self, observation: Any, info: Any = None, finite: bool = True) -> Batch:
        """Takes the environment's own form or its flat values, with or without a batch axis.

        `info` is the latest one, or a list with one for each row. Flat values that already end
        with the observed values of info need none. Unless `finite`, a value may be NaN or infinite.
        """
        parts, shapes, appended = self._parts(observation), self._shapes, None
        if not self._by_key(observation):
            whole = parts[0]
            if self._keys[0] or shapes[0] not in (whole.shape, whole.shape[1:]):
                if self._info and whole.ndim in (1, 2) and whole.shape[-1] == self._size:
                    whole, appended = np.split(whole, [self._own_size], axis=-1)
                parts = self._unflatten(whole)
        single = parts[0].shape == shapes[0]
        lead = () if single else parts[0].shape[:1]
        if [part.shape for part in parts] != [lead + shape for shape in shapes]:
            raise self._shape_error(f"shapes {[part.shape for part in parts]}")
        parts = [part[None] for part in parts] if single else parts
        flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
        infos = None if info is None else _one_for_each(info, len(parts[0]))
        if self._info:
            flat.append(self._from_info(infos) if appended is None else np.atleast_2d(appended))
        rows = np.concatenate(flat, axis=1)
        return Batch(
            finite_rows(rows, "The observation") if finite else in_float32(rows),
            parts,
            single,
            infos,
        )

    def own_form(self, batch: Batch, row: int) -> Any:
        """One observation, as the environment would have given it."""
        members = [part[row, ...] for part in batch.parts]
        for at in self._whole_numbers.intersection(range(len(members))):
            members[at] = members[at].astype(np.int64)[()]
        if not self._keys[0]:
            return members[0]
        observation: dict[Any, Any] = {}
        for keys, member in zip(self._keys, members, strict=True):
            inner = reduce(lambda outer, key: outer.setdefault(key, {}), keys[:-1], observation)
            inner[keys[-1]] = member
        return self._with_tuples(observation, ()) if self._tuples else observation

    def _with_tuples(self, node: Any, keys: tuple[Any, ...]) -> Any:
        if not isinstance(node, dict):
            return node
        members = {key: self._with_tuples(it, (*keys, key)) for key, it in node.items()}
        return tuple(members.values()) if keys in self._tuples else members

    def _from_info(self, infos: list[Mapping[str, Any]] | None) -> np.ndarray:
        """[batch, observed values of info]"""
        keys = [value.key for value in self._info]
        if infos is None:
            raise PisrlError(
                f"This policy also observes {keys} from info. Pass the info that came with the "
                "observation."
            )
        try:
            rows = [[it.read(info, at_reset=True) for it in self._info] for info in infos]
        except (KeyError, TypeError, ValueError) as error:
            raise PisrlError(
                f"This policy observes {keys} from info, but one is missing or is not the numbers "
                f"that it was in training ({error})."
            ) from error
        return np.array([np.hstack(row) for row in rows]).reshape(-1, self._size - self._own_size)

    def _by_key(self, observation: Any) -> bool:
        if () in self._tuples and isinstance(observation, tuple):
            return len(observation) == len({keys[:1] for keys in self._keys})
        return isinstance(observation, Mapping)

    def _parts(self, observation: Any) -> list[np.ndarray]:
        try:
            by_key = self._by_key(observation)
            found = (
                [reduce(getitem, k, observation) for k in self._keys] if by_key else [observation]
            )
        except (IndexError, KeyError, TypeError) as error:
            keys = list(observation) if isinstance(observation, Mapping) else None
            raise self._shape_error(f"the keys {keys}" if keys else "other members") from error
        return [as_numbers(part, "An observation") for part in found]

    def _unflatten(self, flat: np.ndarray) -> list[np.ndarray]:
        if flat.ndim not in (1, 2) or flat.shape[-1] != self._own_size:
            raise self._shape_error(f"shape {flat.shape}")
        pieces = np.split(flat, np.cumsum([math.prod(s) for s in self._shapes])[:-1], axis=-1)
        return [p.reshape(flat.shape[:-1] + s) for p, s in zip(pieces, self._shapes, strict=True)]

    def _shape_error(self, found: str) -> PisrlError:
        names = [".".join(map(str, keys)) for keys in self._keys]
        shape = dict(zip(names, self._shapes, strict=True)) if self._keys[0] else self._shapes[0]
        return PisrlError(
            f"This policy takes an observation of shape {shape}, or a batch of them along a first "
            f"axis, but got one with {found}."
        )
