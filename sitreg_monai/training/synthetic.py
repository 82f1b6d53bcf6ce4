"""A data set of generated pairs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from monai.data import Dataset
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..errors import InputError, check_count
from ..geometry import Grid
from ..geometry.grid import homogeneous
from ..io.files import PathLike
from ..io.images import image_digest, read_labels
from ..io.subjects import Item
from ..ops.devices import usable_device
from .generator import Draws, synthetic_pair


class SyntheticPairs(Dataset):
    """Pairs of generated 3D scans with their true deformation. Item ``i`` depends on ``i`` and ``seed`` alone.

    Each pair shows one random anatomy of organs, folds, vessels and textures, moved in two ways and imaged by two
    random scanners. An item has these tensors, each with the moving scan's channels first:

    - ``images`` ``(2, *shape)`` in [0, 1], and ``masks``, which are 0 where a scan has no data;
    - ``labels`` ``(2, *shape)``, the organs, and ``tissues`` ``(6, *shape)``, a colour code of their finer parts;
    - ``origins`` ``(6, *shape)``: voxel ``x`` of a scan shows the anatomy at ``x + origins[x]``;
    - ``stiffness``, a number that is about 1 for a free deformation and some hundreds for a rigid body.

    Args:
        data: files of label maps. Each pair then takes its organs from a randomly placed cube of one of them.
        size: voxels a side.
        length: the number of pairs. A sampler may ask for any index beyond it too.
        seed: of all random choices.
        device: where the pairs are generated. Each kind of device gives other pairs.

    Example:
        >>> pair = SyntheticPairs(size=32)[0]
        >>> pair["images"].shape
        torch.Size([2, 32, 32, 32])
    """

    has_labels = True
    has_landmarks = False
    spacing = 1.0

    def __init__(
        self,
        data: Sequence[PathLike] = (),
        *,
        size: int = 96,
        length: int = 1000,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__(list(data))
        check_count("size", size, least=16)
        check_count("length", length)
        check_count("seed", seed, least=0)
        self.size = size
        self.length = length
        self.seed = seed
        self.device = usable_device(device)
        self.label_maps = [read_labels(path) for path in self.data]
        for labels in self.label_maps:
            if labels.grid.ndim != 3 or not labels.values.any():
                raise InputError(f"{labels.name}: expected a 3D label map that is not empty")

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(self.length))

    def description(self) -> list[object]:
        """All that decides the items."""
        return ["synthetic", self.size, self.seed, *(image_digest(Path(str(path))) for path in self.data)]

    @property
    def scan_keys(self) -> list[object]:
        """The same, for validation."""
        return [*self.description(), self.length]

    def _transform(self, index: int) -> Item:
        item: Item = {}
        with self._beside_training(item):
            draws = Draws([self.seed, index], [self.size] * 3, self.device)
            item |= synthetic_pair(draws, self._organs(draws) if self.label_maps else None)
        return item

    def _organs(self, draws: Draws) -> Tensor:
        labels = self.label_maps[draws.integer(0, len(self.label_maps) - 1)]
        labelled = (
            np.argwhere(labels.values[::2, ::2, ::2]) * 2
            if labels.values[::2, ::2, ::2].any()
            else np.argwhere(labels.values)
        )
        centre = labels.grid.to_world(labelled[draws.integer(0, len(labelled) - 1)])
        step = np.median(labels.grid.spacing) * draws.log_uniform(0.7, 1.6)
        axes = step * Rotation.from_quat(draws.numbers.normal(size=4)).as_matrix()
        cube = Grid((self.size,) * 3, homogeneous(axes, centre - axes.sum(axis=1) * self.size / 2))
        values = labels.resampled(cube, nearest=True).values
        numbers = np.searchsorted(np.unique(values[values != 0]), values) + 1
        return torch.from_numpy(np.where(values == 0, 0, numbers))[None, None].to(self.device)

    @cached_property
    def _stream(self) -> torch.cuda.Stream:
        return torch.cuda.Stream(self.device)

    @contextmanager
    def _beside_training(self, item: Item) -> Iterator[None]:
        """On CUDA, fill ``item`` on a stream of its own, so that a loader's thread need not wait for training."""
        if self.device.type != "cuda":
            yield
            return
        with torch.cuda.stream(self._stream):
            yield
        consumer = torch.cuda.current_stream(self.device)
        consumer.wait_stream(self._stream)
        for tensor in item.values():
            tensor.record_stream(consumer)
