"""Exact search by the GPU build of FAISS, on tensors that never leave the device."""

import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pisrl_torch.search.base import CaseGroup, Search

CANDIDATES = 16  # it ranks by a float32 matrix product, which rounds more than a scan does


def gpu_faiss() -> Any:
    """The FAISS module if its GPU build is installed, else None."""
    try:
        faiss = importlib.import_module("faiss")
    except ImportError:
        return None
    if not hasattr(faiss, "StandardGpuResources"):
        return None
    # Makes `knn_gpu` take tensors and queue its work on torch's stream.
    importlib.import_module("faiss.contrib.torch_utils")
    return faiss


class GpuFlatSearch(Search):
    """FAISS has no call for several bases, so each gets its own. None of them waits for the GPU."""

    def __init__(self, faiss: Any, device: torch.device) -> None:
        self._faiss, self._device = faiss, device
        self._resources = faiss.StandardGpuResources()

    def begin(self, groups: Sequence[CaseGroup], batch: int) -> None:
        self._bases = []
        for group in groups:
            keys = group.cases.keys().to(self._device)
            origin = keys.mean(0)  # short vectors lose less to cancellation
            self._bases.append((torch.tensor(group.rows).to(self._device), origin, keys - origin))

    def candidates(self, keys: Tensor, alive: Tensor) -> Tensor:
        found = keys.new_full((len(keys), CANDIDATES), -1, dtype=torch.int64)
        with torch.cuda.device_of(keys):
            for rows, origin, cases in self._bases:
                count = min(CANDIDATES, len(cases))
                _, nearest = self._faiss.knn_gpu(self._resources, keys[rows] - origin, cases, count)
                found[rows, :count] = nearest
        return found
