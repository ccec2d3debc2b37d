"""Object graphs as JSON and raw memory, without pickle. Decoding makes only `@stored` classes.

JSON's scalars stand for themselves. Anything else is `[n]`, the nth entry of a table of nodes, so
that what was one object is one object again. Tensors keep their strides, their alignment and the
memory that they share, because torch's rounding and in-place updates depend on those.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.policy import TEACHER
from pisrl_torch.storage.registry import STORED_CLASSES

ALIGNMENT = 64  # bytes, of torch's allocations
SCALARS = (type(None), bool, int, float, str)
CONSTANTS = {"teacher": TEACHER}  # code may know these by identity
RENAMED = {"Repaired": "Pisrl", "Literal": "PisrlLiteral"}


@dataclass
class _Span:
    """The elements of one storage that tensors cover. Spare capacity is left out."""

    number: int
    example: Tensor
    start: int
    end: int


class _Encoder:
    def __init__(self) -> None:
        self.nodes: list[Any] = [["constant", name] for name in CONSTANTS]
        self.spans: dict[tuple[Any, ...], _Span] = {}
        # Holding each value keeps its id from being used again.
        self._seen = {id(value): (n, value) for n, value in enumerate(CONSTANTS.values())}

    def refer(self, value: Any) -> Any:
        if type(value) in SCALARS:
            return value
        if id(value) not in self._seen:
            number = len(self.nodes)
            self._seen[id(value)] = number, value
            self.nodes.append(None)
            self.nodes[number] = self._node(value)
        return [self._seen[id(value)][0]]

    def _node(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind is Tensor and not value.requires_grad:
            return self._tensor(value)
        if kind is np.ndarray or isinstance(value, np.generic):
            tag = "array" if kind is np.ndarray else "number"
            return [tag, self.refer(torch.from_numpy(np.array(value)))]
        if kind in (list, tuple, torch.Size):
            return ["list" if kind is list else "tuple", *map(self.refer, value)]
        if kind is dict:
            return ["dict", *([self.refer(key), self.refer(item)] for key, item in value.items())]
        if STORED_CLASSES.get(kind.__name__) is not kind:
            raise TypeError(f"A checkpoint cannot hold this {kind.__name__}. Is it @stored?")
        if isinstance(value, Enum):
            return ["member", kind.__name__, value.name]
        if isinstance(value, tuple):
            return ["record", kind.__name__, *map(self.refer, value)]
        state = value.__getstate__() if hasattr(value, "__dict__") else _slots(value)
        return ["object", kind.__name__, {key: self.refer(it) for key, it in (state or {}).items()}]

    def _tensor(self, tensor: Tensor) -> list[Any]:
        start = end = int(tensor.storage_offset())
        if tensor.numel():
            end += 1 + sum((n - 1) * k for n, k in zip(tensor.shape, tensor.stride(), strict=True))
            storage = tensor.untyped_storage()
            key = (storage.data_ptr(), storage.nbytes(), tensor.dtype, tensor.device)
        else:
            key = (len(self.spans), 0, tensor.dtype, tensor.device)
        aligned = start - start % (ALIGNMENT // tensor.itemsize) if tensor.numel() else start
        span = self.spans.setdefault(key, _Span(len(self.spans), tensor, aligned, end))
        span.start, span.end = min(span.start, aligned), max(span.end, end)
        return ["tensor", span.number, start, list(tensor.shape), list(tensor.stride())]


def _slots(instance: Any) -> dict[str, Any]:
    names = (name for cls in type(instance).__mro__ for name in getattr(cls, "__slots__", ()))
    return {name: getattr(instance, name) for name in names}


def encode(value: Any) -> tuple[dict[str, Any], Tensor]:
    """The graph as plain JSON, and the memory [bytes] uint8 of all its tensors."""
    encoder = _Encoder()
    root = encoder.refer(value)
    spans, pieces = [], [torch.empty(0, dtype=torch.uint8)]
    for span in encoder.spans.values():
        like, size = span.example, span.end - span.start
        spans.append([str(like.dtype).removeprefix("torch."), str(like.device), span.start, size])
        if size:
            pieces.append(like.as_strided((size,), (1,), span.start).cpu().view(torch.uint8))
    return {"root": root, "nodes": encoder.nodes, "spans": spans}, torch.cat(pieces)


class _Decoder:
    def __init__(self, graph: dict[str, Any], memory: Tensor) -> None:
        self._nodes = graph["nodes"]
        self._made: dict[int, Any] = {}
        self._spans: list[tuple[Tensor, int]] = []
        used = 0
        for dtype, device, start, size in graph["spans"]:
            span = torch.empty(size, dtype=getattr(torch, dtype))
            if size:
                span.view(torch.uint8).copy_(memory[used : used + span.nbytes])
            self._spans.append((span.to(device), start))
            used += span.nbytes

    def follow(self, reference: Any) -> Any:
        if not isinstance(reference, list):
            return reference
        (number,) = reference
        if number not in self._made:
            self._made[number] = self._make(number)
        return self._made[number]

    def _make(self, number: int) -> Any:
        # What is mutable is known by its number before it is filled, so that cycles close.
        made: Any
        match self._nodes[number]:
            case ["constant", name]:
                return CONSTANTS[name]
            case ["tensor", span_number, offset, shape, strides]:
                span, start = self._spans[span_number]
                return span.as_strided(shape, strides, offset - start)
            case ["array", tensor]:
                return self.follow(tensor).numpy()
            case ["number", tensor]:
                return self.follow(tensor).numpy()[()]
            case ["tuple", *items]:
                return tuple(map(self.follow, items))
            case ["member", name, member]:
                return STORED_CLASSES[name].__members__[member]  # type: ignore[attr-defined]
            case ["record", name, *items]:
                return tuple.__new__(STORED_CLASSES[name], map(self.follow, items))
            case ["list", *items]:
                made = self._made[number] = []
                made.extend(map(self.follow, items))
            case ["dict", *pairs]:
                made = self._made[number] = {}
                made.update((self.follow(key), self.follow(item)) for key, item in pairs)
            case ["object", name, attributes]:
                made = self._made[number] = object.__new__(STORED_CLASSES[RENAMED.get(name, name)])
                for key, item in attributes.items():
                    object.__setattr__(made, key, self.follow(item))  # even if it is frozen
            case _:
                raise ValueError(f"node {number} is of no known kind")
        return made


def decode(graph: dict[str, Any], memory: Tensor) -> Any:
    """What `encode` was given. The modules of its classes must have been imported."""
    return _Decoder(graph, memory).follow(graph["root"])
