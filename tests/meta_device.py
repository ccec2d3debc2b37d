"""Torch's meta device as a stand-in for a GPU."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CPU, META = torch.device("cpu"), torch.device("meta")


class Traffic(TorchDispatchMode):
    """Counts what would make a host wait, and refuses to mix devices, as a GPU does.

    A meta tensor has no values, so an operation whose shape depends on them fails by itself.
    """

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, aten = kwargs or {}, torch.ops.aten
        if operation is aten._local_scalar_dense.default and args[0].is_meta:
            self.counts["value"] += 1
            return True
        if operation is aten._to_copy.default and torch.is_tensor(args[0]):
            target = kwargs.get("device") or args[0].device
            if target != args[0].device:
                self.counts[f"to {target}"] += 1
            if args[0].is_meta and target == CPU:
                return torch.ones(args[0].shape, dtype=args[0].dtype)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        assert len({tensor.device for tensor in tensors if tensor.dim()}) <= 1, operation
        pointwise = torch.Tag.pointwise in operation.tags and not operation._schema.is_mutable
        if pointwise and any(tensor.is_meta for tensor in tensors):  # slow kernels, so go round
            stand_ins = [torch.ones_like(a, device=CPU) if torch.is_tensor(a) else a for a in args]
            return torch.empty_like(operation(*stand_ins, **kwargs), device=META)
        return operation(*args, **kwargs)
