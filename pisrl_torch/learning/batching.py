"""Batches the heavy computations of learning over the runs of a job.

A learner is written for one run, as a generator that yields a `Call` for each heavy
computation. Matching calls of all runs are made in one batch. On the CPU only functions that are
written for a batch are batched, as `torch.vmap` is slower there than a loop over the runs.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
MAX_STACKED = 32  # runs in one `batched` call, which takes much memory for each


class Call(NamedTuple):
    """A call of a pure torch function, which `torch.vmap` can batch.

    Arguments and results are tensors, floats, and tuples or dataclasses of them. A tensor's first
    axis may be longer in another run. Its rows are then repeated as padding, so the function must
    work row by row or on averages over rows.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    # For long, compiled work, which threads can share on the CPU. On a device this is called in
    # its place, with the arguments of all runs and the device, and gives nothing back.
    on_device: Callable[[Sequence[Any], torch.device], None] | None = None
    # The function takes and gives tensors with a first axis of runs, which stay on their device.
    # Calls then match only if all their shapes do.
    batched: bool = False
    on_cpu: Callable[..., Any] | None = None  # a faster form of `function`, for one run

    def run(self) -> Any:
        if self.batched:
            return _run_stacked([self])[0]
        return (self.on_cpu or self.function)(*self.arguments)


Work = Generator[Call, Any, T]


def run_alone(work: Work[T]) -> T:
    """The result of one run's `work`."""
    reply = None
    while True:
        try:
            call = work.send(reply)
        except StopIteration as end:
            return end.value
        reply = call.run()


def run_batched(
    works: Sequence[Work[T]],
    device: torch.device,
    each: Callable[..., Iterable[Any]] = map,
    groups: Sequence[int] = (),
) -> list[T]:
    """The results of `works`, in their order. `each` is a `map` that may use threads.

    With `groups`, one for each work, a `batched` call is stacked only with those of its group.
    """
    results: list[Any] = [None] * len(works)
    replies: dict[int, Any] = dict.fromkeys(range(len(works)))
    waiting: dict[Any, dict[int, Call]] = defaultdict(dict)
    while True:
        for index, reply in replies.items():
            try:
                call = works[index].send(reply)
                while device.type == "cpu" and call.on_device is None and not call.batched:
                    call = works[index].send(call.run())
                group = groups[index] if groups and call.batched else 0
                waiting[group, _batch_key(call)][index] = call
            except StopIteration as end:
                results[index] = end.value
        if not waiting:
            return results
        # The smallest batch first, so that runs with an extra call catch up with the others.
        calls = waiting.pop(min(waiting, key=lambda key: len(waiting[key])))
        outputs: Iterable[Any]
        if next(iter(calls.values())).batched:
            matching, most = list(calls.values()), MAX_STACKED
            batches = (matching[first : first + most] for first in range(0, len(matching), most))
            outputs = [reply for batch in batches for reply in _run_stacked(batch)]
        elif device.type == "cpu":
            outputs = each(Call.run, calls.values())
        else:
            outputs = vmap_calls(list(calls.values()), device)
        replies = dict(zip(calls, outputs, strict=True))


def vmap_calls(calls: Sequence[Call], device: torch.device) -> list[Any]:
    """Make matching calls as one on `device`. The results come back to the CPU."""
    function, example, on_device, *_ = calls[0]
    if on_device is not None:
        on_device([call.arguments for call in calls], device)
        return [None] * len(calls)
    columns = zip(*(_leaves(call.arguments) for call in calls), strict=True)
    structure = None

    def for_one_run(*leaves: Tensor) -> tuple[Tensor, ...]:
        nonlocal structure
        structure = function(*_unflatten(example, iter(leaves)))
        return tuple(_leaves(structure))

    batched = torch.vmap(for_one_run)(*(_stack_padded(column).to(device) for column in columns))
    rows = zip(*(leaf.cpu() for leaf in batched), strict=True)
    return [_unflatten(structure, (leaf.clone() for leaf in row)) for row in rows]


def stacked(values: Sequence[T]) -> T:
    """Values of one structure as one, whose tensors have a new first axis."""
    columns = zip(*map(_leaves, values), strict=True)
    return _unflatten(values[0], map(torch.stack, columns))


def _run_stacked(calls: Sequence[Call]) -> list[Any]:
    with torch.no_grad():
        reply = calls[0].function(*stacked([call.arguments for call in calls]))
    runs = range(len(calls))
    return [_unflatten(reply, (leaf[run].clone() for leaf in _leaves(reply))) for run in runs]


def _batch_key(call: Call) -> Any:
    if call.batched:
        return call.function, *(leaf.shape for leaf in _leaves(call.arguments))
    if call.on_device is not None:
        return call.function
    return call.function, *(leaf.shape[1:] for leaf in _leaves(call.arguments))


def _stack_padded(tensors: Sequence[Tensor]) -> Tensor:
    if tensors[0].dim():
        rows = torch.arange(max(map(len, tensors)))
        tensors = [it if len(it) == len(rows) else it[rows % len(it)] for it in tensors]
    return torch.stack(list(tensors))


def _parts(value: Any) -> Iterable[Any]:
    return [getattr(value, it.name) for it in fields(value)] if is_dataclass(value) else value


def _leaves(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor | float | int):
        yield torch.as_tensor(value)
    elif value is not None:
        for part in _parts(value):
            yield from _leaves(part)


def _unflatten(structure: Any, leaves: Iterator[Tensor]) -> Any:
    if isinstance(structure, Tensor | float | int):
        return next(leaves)
    if structure is None:
        return None
    parts = [_unflatten(it, leaves) for it in _parts(structure)]
    return tuple(parts) if type(structure) is tuple else type(structure)(*parts)
