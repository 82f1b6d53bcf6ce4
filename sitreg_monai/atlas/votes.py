"""Weights for many labels, each kept only in a box around the place where it has any."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..metrics.overlap import label_positions, labels_in

Box = tuple[slice, ...]


class Votes:
    """For the labels other than 0. What is left of ``total`` is the background's."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.total, self.by_label = np.zeros(shape, np.float32), dict[int, tuple[Box, np.ndarray]]()

    def add(self, label: int, box: Box, weights: np.ndarray) -> None:
        old_box, old = self.by_label.get(label, (box, 0 * weights))
        wide = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(box, old_box, strict=True))
        summed = np.pad(old, [(a.start - w.start, w.stop - a.stop) for a, w in zip(old_box, wide, strict=True)])
        summed[tuple(slice(a.start - w.start, a.stop - w.start) for a, w in zip(box, wide, strict=True))] += weights
        self.by_label[label] = wide, summed

    def merge(self, other: "Votes") -> None:
        self.total += other.total
        for label, part in other.by_label.items():
            self.add(label, *part)

    def probability(self, label: int) -> np.ndarray:
        shares, (box, weights) = np.zeros_like(self.total), self.by_label[label]
        shares[box] = weights / self.total[box].clip(1e-30)
        return shares

    def winners(self) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's label, and its share of the votes, which is 0 where there are none."""
        kind = np.result_type(np.uint8, *map(np.min_scalar_type, self.by_label))
        labels, most = np.zeros(self.total.shape, kind), self.total.copy()
        for box, weights in self.by_label.values():
            most[box] -= weights
        for label, (box, weights) in sorted(self.by_label.items()):
            labels[box][weights > most[box]] = label
            np.maximum(most[box], weights, out=most[box])
        return labels, (most / self.total.clip(1e-30)).clip(0, 1)


def boxes_of(labels: np.ndarray, margin: int = 0) -> Iterator[tuple[int, Box]]:
    present = [label for label in labels_in(labels) if label]
    for label, box in zip(present, ndimage.find_objects(label_positions(labels, present)), strict=True):
        yield (
            label,
            tuple(
                slice(max(x.start - margin, 0), min(x.stop + margin, n)) for x, n in zip(box, labels.shape, strict=True)
            ),
        )
