"""Pairs on their working grid, as dictionaries.

``images``, ``masks`` and perhaps ``labels`` hold all scans, stacked; the list's columns, such as ``fixed``, hold each.
A scan without labels has background throughout. ``segmentable`` says which scans' labels a decoder may learn.
``landmarks`` ``(scans, N, n)`` are in voxels of the grid, and NaN where they are not known.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from monai.data import Dataset
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Sampler

from ..errors import InputError, check_count, check_share
from ..geometry import Deformation, Grid
from ..geometry.volume import Volume
from ..io.describing import described
from ..io.subjects import SIDES, Item
from ..metrics.overlap import shared_labels
from ..registration.pair.grids import working_grid
from ..registration.pair.halves import shift
from ..runs.ranks import own_share, rank, world_size
from ..transforms.pipeline import keys_of
from .augmentation import Augmentation
from .cohort import Cohort, Group
from .exported import Exported
from .pairing import Identity
from .patches import random_patch
from .samples import PARTS, by_columns, transformed
from .supervision import label_volumes


class TrainingPairs(Dataset):
    """An endless series of random pairs. Item ``i`` depends on ``i`` and ``seed`` alone, so a run can resume.

    Args:
        data: the dictionaries that ``cohort`` was prepared from.
        spacing: of the working grid, in millimetres.
        transform: the transform that ``cohort`` was prepared with. Its random steps run here, on each pair.
        cohort: the prepared scans.
        patch_size: voxels a side of a random patch, or ``None`` for whole scans.
        patches_on_labels: the share of the patches that are centred near a labelled voxel, if the scan has one.
        augmentation: changes that join the pair's one resampling.
        triples: add a third scan, for the group-consistency loss.
        seed: of all random choices.
    """

    def __init__(
        self,
        data: Sequence[Any],
        *,
        spacing: float,
        cohort: Cohort,
        transform: Callable | None = None,
        patch_size: int | None = None,
        patches_on_labels: float = 0.0,
        augmentation: Augmentation | None = None,
        triples: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(data, transform)
        self.cohort = cohort
        self.groups = cohort.training
        self.steps = cohort.pipeline.random
        check_count("seed", seed, least=0)
        check_share("patches_on_labels", patches_on_labels)
        if patch_size is not None:
            check_count("patch_size", patch_size, least=8)
        if triples and min(map(len, self.groups)) < 3:
            raise InputError("group_weight: needs a list of at least three subjects, not listed pairs")
        if triples and any(keys_of(step) & set(SIDES) for step in self.steps):
            raise InputError("group_weight: takes three scans, so random transforms need the key image or images")
        self.pairing = cohort.survey.pairing
        if triples and not self.pairing.is_free:
            raise InputError("group_weight: takes any three scans, so it cannot go with pairing or modalities")
        self.has_landmarks = any(member.landmarks is not None for group in self.groups for member in group)
        self.spacing = spacing
        self.patch_size = patch_size
        self.patches_on_labels = patches_on_labels
        self.triples = triples
        self.seed = seed
        self.augmentation = augmentation or Augmentation()
        self.has_labels = all(member.cached.has_labels for group in self.groups for member in group)
        self.trusts_headers = cohort.preprocessing.prealign == "none"

    def _transform(self, index: int) -> Item:
        random = np.random.default_rng([self.seed, index])
        members, sides = self._draw(random)
        grid = grid_of(members, self.spacing)
        if self.patch_size is not None:
            grid = random_patch(grid, members[0], self.patch_size, self.patches_on_labels, random)
        displacements = [self.augmentation.displacement(grid.shape, random) for _ in members]
        item = _sampled(members, grid, displacements)
        item["images"] = torch.stack([self.augmentation.contrast(image, random) for image in item["images"]])
        flips = [axis + 1 for axis in self.augmentation.flips(random) if axis < grid.ndim]
        mirrored = False
        item = {key: value.flip(flips) for key, value in item.items()}
        if self.has_landmarks:
            item["landmarks"] = _landmarks(members, grid, displacements)
            for axis in (dim - 1 for dim in flips):
                item["landmarks"][..., axis] = grid.shape[axis] - 1 - item["landmarks"][..., axis]
        if self.steps:
            item, mirrored = transformed(item, sides, grid, self.steps, random, _name_of(members))
        # A mirrored scan has its left labels on the right.
        segmentable = torch.tensor([member.cached.has_labels and not flips and not mirrored for member in members])
        return item | by_columns(item, sides) | {"segmentable": segmentable}

    def description(self) -> list[object]:
        """All that decides the items."""
        keys, _ = self.cohort.keys(self.cohort.survey.rows)
        parts: list[object] = [keys, self.spacing, self.patch_size, self.triples, self.seed, self.augmentation]
        members = [member for group in self.groups for member in group]
        if not self.pairing.is_free:
            parts += [self.pairing, _equalities([member.identity for member in members])]
        if self.patches_on_labels:
            parts.append(self.patches_on_labels)
        if self.has_landmarks:
            parts.append(described([member.landmarks for member in members]))
        return [*parts, *self.cohort.pipeline.digests(self.steps)]

    def label_volumes(self) -> dict[int, float]:
        """The mean number of working voxels of each label in a whole scan, for the Dice loss on patches."""
        return label_volumes([member.cached for group in self.groups for member in group], self.spacing)

    def _draw(self, random: np.random.Generator) -> tuple[Group, Sequence[str]]:
        """Two or three scans, and the part that each takes."""
        group = self.groups[int(random.integers(len(self.groups)))]
        chosen = random.choice(len(group), 3 if self.triples else 2, replace=False)
        while not self.pairing.allows(group[chosen[0]].identity, group[chosen[1]].identity):
            chosen = random.choice(len(group), 2, replace=False)
        members = [group[i] for i in chosen]
        if members[1].as_fixed is None:
            return tuple(members), [PARTS[i] for i in (chosen if len(group) == 2 else range(len(chosen)))]
        members[1] = members[1]._replace(cached=members[1].as_fixed)
        if self.trusts_headers:  # as in registration, the working grid then depends on these scans alone
            middle = shift(np.mean([member.cached.scan().grid.middle_voxel for member in members], axis=0))
            members = [member._replace(half_way=middle) for member in members]
        return tuple(members), PARTS[: len(members)]


class ValidationPairs(Dataset):
    """This rank's share of a cohort's validation pairs, whole, with any ``landmarks`` in voxels of the grid.

    Args:
        data: the dictionaries that ``cohort`` was prepared from.
        spacing: of the working grid, in millimetres.
        transform: the transform that ``cohort`` was prepared with. Its random steps run here, the same way each time.
        cohort: the prepared scans.
    """

    def __init__(
        self, data: Sequence[Any], *, spacing: float, cohort: Cohort, transform: Callable | None = None
    ) -> None:
        super().__init__(data, transform)
        groups = cohort.validation
        self.groups: Sequence[Group] = own_share(groups) if len(groups) >= world_size() else groups
        pipeline = cohort.val_cache.pipeline
        self.steps = pipeline.random
        self.spacing = spacing
        self.scan_keys = [*cohort.keys(cohort.survey.rows)[1], *pipeline.digests(self.steps)]
        members = [member for group in groups for member in group]
        self._share_a_label = [_share_a_label(group) for group in self.groups]
        self.has_labels = any(map(_share_a_label, groups))  # of all ranks' pairs, so that the ranks score alike
        self.has_landmarks = all(member.landmarks is not None for member in members)

    def __len__(self) -> int:
        return len(self.groups)

    def _transform(self, index: int) -> Item:
        members = self.groups[index]
        grid = grid_of(members, self.spacing)
        item = _sampled(members, grid, [Deformation()] * len(members))
        if self.has_labels and not self._share_a_label[index]:  # a metric leaves out a pair without labels
            item["labels"] = torch.zeros_like(item["masks"], dtype=torch.long)
        if self.has_landmarks:
            item["landmarks"] = _landmarks(members, grid, [Deformation()] * len(members))
        if self.steps:
            item, _ = transformed(item, SIDES, grid, self.steps, np.random.default_rng(index), _name_of(members))
        if self.has_landmarks:
            item["landmarks"] = item["landmarks"][:, item["landmarks"].isfinite().all(dim=2).all(dim=0)]
        item |= by_columns(item, SIDES)
        # What random transforms have changed no longer lies on the grids of its files.
        return item if self.steps else item | {"index": torch.tensor(index)}

    def as_exported(self, index: int, chain: Deformation) -> Exported:
        """The map ``chain`` of the working grid's voxels, on the grids of the files of pair ``index``."""
        moving, fixed = members = self.groups[index]
        in_world = fixed.half_way.inverse().then(chain.in_world(grid_of(members, self.spacing)))
        scored = fixed.cached.scored()
        return Exported(in_world.then(moving.half_way), scored.grid, moving.cached.scored().grid, scored.values)


class StepSampler(Sampler[int]):
    """Counts on from ``start``, the number of items that each rank has had, and gives each rank its own."""

    def __init__(self) -> None:
        self.start = 0

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.start * world_size() + rank(), sys.maxsize, world_size()))


def pad_collate(items: list[Item]) -> Item:
    """Stack ``items`` of unlike shapes: images continue by their edge value, and the padding is masked out."""
    shape = np.max([item["images"].shape[1:] for item in items], axis=0)

    def padded(value: Tensor, key: str) -> Tensor:
        amounts = [int(amount) for missing in reversed(shape - value.shape[1:]) for amount in (0, missing)]
        return F.pad(value, amounts, mode="replicate" if key == "images" else "constant")

    keys = ["images", "masks"]
    if any("labels" in item for item in items):
        keys.append("labels")
        items = [{"labels": torch.zeros_like(item["masks"], dtype=torch.long)} | item for item in items]
    batch = {key: torch.stack([padded(item[key], key) for item in items]) for key in keys}
    if "landmarks" in items[0]:
        by_point = [item["landmarks"].transpose(0, 1) for item in items]
        batch["landmarks"] = pad_sequence(by_point, batch_first=True, padding_value=torch.nan).transpose(1, 2)
    return batch | {key: torch.stack([item[key] for item in items]) for key in ("segmentable",) if key in items[0]}


def _name_of(members: Group) -> str:
    return " and ".join(member.cached.name for member in members)


def grid_of(members: Group, spacing: float) -> Grid:
    try:
        return working_grid([m.cached.scan() for m in members], [m.half_way for m in members], spacing)
    except InputError as error:
        raise InputError(f"{_name_of(members)}: {error}") from error


def _share_a_label(members: Group) -> bool:
    moving, fixed = (member.cached.labels() for member in members)
    return bool(moving and fixed and shared_labels(fixed.values, moving.values))


def _sampled(members: Group, grid: Grid, displacements: list[Deformation]) -> Item:
    images = []
    masks = []
    labels = []
    for member, displacement in zip(members, displacements, strict=True):
        scan = member.cached.scan()
        points = displacement.then(member.half_way.between(grid, scan.grid)).map_voxels(grid.shape)
        image, mask = scan.at(points)
        images.append(image[0])
        masks.append(mask[0])
        labels.append(_labels_at(points, scan.grid, member.cached.labels()))
    item = {"images": torch.cat(images), "masks": torch.cat(masks)}
    return item | {"labels": torch.stack(labels)} if any(member.cached.has_labels for member in members) else item


def _landmarks(members: Group, grid: Grid, displacements: list[Deformation]) -> Tensor:
    """There are none unless every scan has them."""
    if any(member.landmarks is None for member in members):
        return torch.empty(len(members), 0, grid.ndim)
    points = []
    for member, displacement in zip(members, displacements, strict=True):
        voxels = grid.to_voxels(member.half_way.inverse().map_points(np.asarray(member.landmarks)))
        is_placed = np.isfinite(voxels).all(axis=1, keepdims=True)
        points.append(np.where(is_placed, displacement.inverse().map_points(np.nan_to_num(voxels)), np.nan))
    return torch.from_numpy(np.stack(points)).float()


def _equalities(identities: list[Identity]) -> list[tuple[int, str | None]]:
    """With a number for each subject, since its name may be a path."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(x.subject for x in identities))}
    return [(numbers[subject], modality) for subject, modality in identities]


def _labels_at(points: Tensor, grid: Grid, label_map: Volume | None) -> Tensor:
    """``points`` are voxels of ``grid``, which may be coarser than the label map's."""
    if label_map is None:
        return torch.zeros(points.shape[2:], dtype=torch.long)
    if not label_map.grid.matches(grid):
        points = Deformation().between(grid, label_map.grid)(points)
    return torch.from_numpy(label_map.at(points, nearest=True).astype(np.int64))
