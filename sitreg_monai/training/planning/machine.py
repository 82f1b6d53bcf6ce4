"""What a step of training costs on this machine."""

import math
import time
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice, pairwise
from statistics import fmean
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ...io.models import AnyNetwork
from ...io.subjects import Item
from ...registration.memory import network_bytes
from ...runs.memory import PROGRAM_BYTES, Limit, process_limit, too_large
from ..cohort import Cohort
from ..datasets import grid_of
from ..objective import Objective

_SAMPLE_SIDES = MappingProxyType({2: 128, 3: 32})
_LOSS_BYTES = 500  # for each voxel, in both directions
_SAFETY = 2.0  # a plan leaves room for what the backward pass and the allocator add
_TIMED_SECONDS = 8
_MOST_TIMED_STEPS = 20


def memory_of(device: torch.device) -> Limit:
    """What is there for tensors."""
    if device.type == "cuda":
        return Limit(torch.cuda.get_device_properties(device).total_memory, "the GPU")
    limit = process_limit()
    return Limit(limit.size - PROGRAM_BYTES, f"{limit.source}, less the program itself")


@dataclass(frozen=True)
class Footprint:
    """The least memory that a run needs.

    Attributes:
        step_bytes: for each voxel of one item of a batch, with all pairs of the step counted.
        validation_bytes: for each voxel of a whole pair.
        shape: that of the largest working grid.
    """

    step_bytes: float
    validation_bytes: float
    shape: tuple[int, ...]

    @classmethod
    def of(cls, network: AnyNetwork, cohort: Cohort, pairs_per_step: int) -> "Footprint":
        step_bytes = pairs_per_step * (_kept_bytes(network) + _LOSS_BYTES)
        return cls(step_bytes, network_bytes(network), max(_working_shapes(cohort), key=math.prod))

    def voxels_within(self, limit: Limit) -> float:
        """The most that an item should be planned to have."""
        return limit.size / (_SAFETY * self.step_bytes)

    def step_voxels(self, patch_size: int | None) -> int:
        return math.prod(min(size, patch_size or size) for size in self.shape)

    def check(self, patch_size: int | None, spacing: float, limit: Limit) -> None:
        """Refuse a run that cannot fit, and say what would."""
        name = f"the working grid of {'×'.join(map(str, self.shape))} voxels"
        root = 1 / len(self.shape)
        if (needed := self.validation_bytes * math.prod(self.shape)) > limit.size:
            coarser = 1.1 * spacing * (needed / max(limit.size, 1)) ** root
            raise too_large(name, "validation", needed, limit, f"pass --preprocessing#spacing {coarser:.2g} or more")
        if (needed := self.step_bytes * self.step_voxels(patch_size)) > limit.size:
            remedy = (
                f"pass --patch_size {int(self.voxels_within(limit) ** root)} or less, a larger "
                "--preprocessing#spacing, a smaller --batch_size, or --checkpointing True"
            )
            raise too_large(name, "a training step", needed, limit, remedy)


def seconds_per_step(
    objective: Objective, optimizer: torch.optim.Optimizer, batches: Iterable[Item], device: torch.device
) -> float:
    """Timed on copies, so that nothing is learnt. The first steps, which compile and allocate, do not count."""
    objective, optimizer = deepcopy((objective, optimizer))
    objective.to(device).train()
    ends = []
    with torch.random.fork_rng(devices=[]):
        for batch in islice(batches, _MOST_TIMED_STEPS):
            optimizer.zero_grad()
            loss, _ = objective({key: value.to(device) for key, value in batch.items()})
            loss.backward()
            optimizer.step()
            loss.item()  # which waits for a GPU
            ends.append(time.perf_counter())
            if len(ends) > 3 and ends[-1] - ends[1] > _TIMED_SECONDS:
                break
    return fmean(end - start for start, end in pairwise(ends[1:]))


def _kept_bytes(network: AnyNetwork) -> float:
    """What the backward pass keeps for each voxel. It is counted on a small pair, which serves for any network."""
    copy: Any = deepcopy(network).cpu().train()
    shape = [_SAMPLE_SIDES[copy.spatial_dims]] * copy.spatial_dims
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.random.fork_rng(devices=[]), torch.enable_grad(), saved_tensors_hooks(note, lambda tensor: tensor):
        copy.predict(torch.rand(1, 2 * copy.in_channels, *shape))
    weights = {x.untyped_storage().data_ptr() for x in copy.parameters()}
    return sum(size for address, size in sizes.items() if address not in weights) / math.prod(shape)


def _working_shapes(cohort: Cohort) -> Iterator[tuple[int, ...]]:
    assert cohort.preprocessing.spacing is not None
    for group in (*cohort.training, *cohort.validation):
        yield from (grid_of(pair, cohort.preprocessing.spacing).shape for pair in pairwise(group))
