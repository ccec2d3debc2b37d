"""NumPy views of CPU tensors that are written in place from step to step."""

from typing import Any

from numpy.typing import NDArray
from torch import Tensor


class View:
    """Caches the last conversion, as a few torch calls cost as much as a cheap simulator step."""

    def __init__(self) -> None:
        self._tensor: Tensor | None = None

    def of(self, tensor: Tensor) -> NDArray[Any]:
        if tensor is not self._tensor:
            self._tensor, self._array = tensor, tensor.detach().numpy()
        return self._array
