"""Lets the runs of a job do the heavy arithmetic of learning together.

A learner is written for one run, as a generator that yields an `Order` wherever it has much to
compute. The like orders of all runs are filled in one batch. On the CPU that holds only for
functions that are written for a batch, as `torch.vmap` gains nothing there.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Order(NamedTuple):
    """A call of a pure torch function, which `torch.vmap` can batch.

    Arguments and results are tensors, floats, and tuples or dataclasses of them. A tensor's first
    axis may be longer in another run. Its rows are then repeated to fill up, so the function must
    work row by row or on averages over rows.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    # For long, compiled work, which threads can share on the CPU. On a device this is called in
    # its place, with the arguments of all runs and the device, and gives nothing back.
    on_device: Callable[[Sequence[Any], torch.device], None] | None = None
    # The function takes and gives tensors with a first axis of runs, which stay on their device.
    # Orders are then alike only if all their shapes are.
    batched: bool = False

    def fill(self) -> Any:
        return _fill_stacked([self])[0] if self.batched else self.function(*self.arguments)


Work = Generator[Order, Any, T]


def alone(work: Work[T]) -> T:
    answer = None
    while True:
        try:
            order = work.send(answer)
        except StopIteration as end:
            return end.value
        answer = order.fill()


def together(
    works: Sequence[Work[T]], device: torch.device, each: Callable[..., Iterable[Any]] = map
) -> list[T]:
    """The results of `works`, in their order. `each` is a `map` that may use threads."""
    results: list[Any] = [None] * len(works)
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    waiting: dict[Any, dict[int, Order]] = defaultdict(dict)
    while True:
        for index, answer in answers.items():
            try:
                order = works[index].send(answer)
                while device.type == "cpu" and order.on_device is None and not order.batched:
                    order = works[index].send(order.fill())
                waiting[_likeness(order)][index] = order
            except StopIteration as end:
                results[index] = end.value
        if not waiting:
            return results
        # The smallest group first, so that runs with an extra order catch up with the others.
        orders = waiting.pop(min(waiting, key=lambda likeness: len(waiting[likeness])))
        filled: Iterable[Any]
        if next(iter(orders.values())).batched:
            filled = _fill_stacked(list(orders.values()))
        elif device.type == "cpu":
            filled = each(Order.fill, orders.values())
        else:
            filled = fill_as_batch(list(orders.values()), device)
        answers = dict(zip(orders, filled, strict=True))


def fill_as_batch(orders: Sequence[Order], device: torch.device) -> list[Any]:
    """The answers come back to the CPU, where the case bases are."""
    function, example, on_device, _ = orders[0]
    if on_device is not None:
        on_device([order.arguments for order in orders], device)
        return [None] * len(orders)
    columns = zip(*(_leaves(order.arguments) for order in orders), strict=True)
    form = None

    def for_one_run(*leaves: Tensor) -> tuple[Tensor, ...]:
        nonlocal form
        form = function(*_rebuilt(example, iter(leaves)))
        return tuple(_leaves(form))

    batched = torch.vmap(for_one_run)(*(_stacked(column).to(device) for column in columns))
    rows = zip(*(leaf.cpu() for leaf in batched), strict=True)
    return [_rebuilt(form, (leaf.clone() for leaf in row)) for row in rows]


def stacked(values: Sequence[T]) -> T:
    """Values of one form as one, whose tensors have a new first axis."""
    columns = zip(*map(_leaves, values), strict=True)
    return _rebuilt(values[0], map(torch.stack, columns))


def _fill_stacked(orders: Sequence[Order]) -> list[Any]:
    with torch.no_grad():
        answer = orders[0].function(*stacked([order.arguments for order in orders]))
    runs = range(len(orders))
    return [_rebuilt(answer, (leaf[run].clone() for leaf in _leaves(answer))) for run in runs]


def _likeness(order: Order) -> Any:
    if order.batched:
        return order.function, *(leaf.shape for leaf in _leaves(order.arguments))
    if order.on_device is not None:
        return order.function
    return order.function, *(leaf.shape[1:] for leaf in _leaves(order.arguments))


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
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


def _rebuilt(form: Any, leaves: Iterator[Tensor]) -> Any:
    if isinstance(form, Tensor | float | int):
        return next(leaves)
    if form is None:
        return None
    parts = [_rebuilt(it, leaves) for it in _parts(form)]
    return tuple(parts) if type(form) is tuple else type(form)(*parts)
