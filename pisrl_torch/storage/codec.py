"""Object graphs as JSON and raw memory, without pickle. Decoding makes only declared classes.

JSON's scalars stand for themselves. Anything else is `[n]`, the nth entry of a table of nodes, so
that what was one object is one object again. Tensors keep their strides, their alignment and the
memory that they share, because torch's rounding and in-place updates depend on those.
"""

from dataclasses import dataclass, fields
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.options import OPTIONS, Options
from pisrl_torch.core.state import LAYOUTS, layout_of
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.definition import TEACHER

ALIGNMENT = 64  # bytes, of torch's allocations
SCALARS = (type(None), bool, int, float, str)
CONSTANTS = {"teacher": TEACHER}  # code may know these by identity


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

    def refer(self, value: Any, place: str) -> Any:
        """`place` names the entry that holds `value`, for an error."""
        if type(value) in SCALARS:
            return value
        if id(value) not in self._seen:
            number = len(self.nodes)
            self._seen[id(value)] = number, value
            self.nodes.append(None)
            self.nodes[number] = self._node(value, place)
        return [self._seen[id(value)][0]]

    def _node(self, value: Any, place: str) -> list[Any]:
        kind, refer = type(value), partial(self.refer, place=place)
        if kind is Tensor and not value.requires_grad and value.layout == torch.strided:
            return self._tensor(value.resolve_conj().resolve_neg())
        if _is_plain_array(value):
            tag = "number" if isinstance(value, np.generic) else "array"
            return [tag, refer(torch.from_numpy(np.array(value, value.dtype.newbyteorder("="))))]
        if kind in (list, tuple, torch.Size):
            return ["list" if kind is list else "tuple", *map(refer, value)]
        if kind is dict:
            return ["dict", *([refer(key), refer(item)] for key, item in value.items())]
        if isinstance(value, Options):  # its fields are config keys, whose names stay
            settings = {it.name: refer(getattr(value, it.name)) for it in fields(value)}
            return ["options", value.name, settings]
        if (layout := layout_of(kind)) is None:
            raise PisrlError(
                f"A checkpoint cannot hold the {kind.__name__} in {place}. Keep numbers, text, "
                "lists, tuples, dicts, NumPy arrays of numbers, dense tensors without gradients, "
                "or instances of classes that have a @saved_as."
            )
        entries, name = layout.entries_of(value).items(), layout.name
        return ["state", name, {key: self.refer(it, f"{name}.{key}") for key, it in entries}]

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


def _is_plain_array(value: Any) -> bool:
    """Torch has no masks, and no floats beyond 64 bits."""
    if not isinstance(value, np.ndarray | np.generic) or np.ma.isMaskedArray(value):
        return False
    return value.dtype.kind in "biufc" and value.dtype.char not in "gG"


def encode(value: Any) -> tuple[dict[str, Any], Tensor]:
    """The graph as plain JSON, and the memory [bytes] uint8 of all its tensors."""
    encoder = _Encoder()
    root = encoder.refer(value, "the job")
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
            # A tuple within a cycle is made again while it is being made, and that one stays.
            self._made.setdefault(number, self._make(number))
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
            case ["list", *items]:
                made = self._made[number] = []
                made.extend(map(self.follow, items))
            case ["dict", *pairs]:
                made = self._made[number] = {}
                made.update((self.follow(key), self.follow(item)) for key, item in pairs)
            case ["options", name, settings]:
                return OPTIONS[name](**self._follow_each(settings))
            case ["state", name, entries]:
                return self._make_state(number, name, entries)
            case _:
                raise ValueError(f"node {number} is of no known kind")
        return made

    def _make_state(self, number: int, name: str, entries: dict[str, Any]) -> Any:
        if (layout := LAYOUTS.get(name)) is None:
            raise ValueError(f"no class is saved as {name}")
        if issubclass(layout.cls, tuple | Enum):
            return layout.cls(**layout.attributes_from(self._follow_each(entries)))
        made = self._made[number] = object.__new__(layout.cls)
        for attribute, item in layout.attributes_from(self._follow_each(entries)).items():
            object.__setattr__(made, attribute, item)  # even if it is frozen
        return made

    def _follow_each(self, entries: dict[str, Any]) -> dict[str, Any]:
        return {key: self.follow(item) for key, item in entries.items()}


def decode(graph: dict[str, Any], memory: Tensor) -> Any:
    """What `encode` was given. The modules of its classes must have been imported."""
    return _Decoder(graph, memory).follow(graph["root"])
