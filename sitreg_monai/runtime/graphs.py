"""CUDA graphs, which replay thousands of small launches as one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_WARM_UPS = 2  # calls that fill the caches, and let cuDNN choose its kernels


class Replayed:
    """Calls ``function``, and on CUDA replays its graph once the tensors have had the same shapes a few times.

    The function must neither read from the device nor depend on anything but the values of its tensors and of
    parameters. What it returns is overwritten by the next call.
    """

    def __init__(self, function: Callable[[list[Tensor]], list[Tensor]]) -> None:
        self.function = function
        self._shapes: list[torch.Size] = []
        self._calls = 0
        self._graph: torch.cuda.CUDAGraph | None = None
        self._inputs: list[Tensor] = []
        self._outputs: list[Tensor] = []

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        shapes = [tensor.shape for tensor in tensors]
        if shapes != self._shapes:
            self._shapes = shapes
            self._calls = 0
            self._graph = None
        self._calls += 1
        if self._calls <= _WARM_UPS or not all(tensor.is_cuda for tensor in tensors):
            return self.function(list(tensors))
        if self._graph is None:
            self._graph = self._captured(tensors)
        torch._foreach_copy_(self._inputs, list(tensors))
        self._graph.replay()
        return self._outputs

    def _captured(self, tensors: Sequence[Tensor]) -> torch.cuda.CUDAGraph:
        self._inputs = [tensor.clone() for tensor in tensors]
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, capture_error_mode="thread_local"):  # a loader's thread may use the GPU meanwhile
            self._outputs = self.function(self._inputs)
        return graph
