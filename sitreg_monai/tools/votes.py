"""Weights for many labels, each kept only in a box around the place where it has any."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..geometry.segments import Box
from ..metrics.overlap import label_positions, labels_in


class Votes:
    """For the labels other than 0. What is left of ``total`` is the background's.

    An atlas that lacks a label does not know that structure, so its background is no vote against it. ``backgrounds``
    holds those weights for each set of labels that atlases have.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.total = np.zeros(shape, np.float32)
        self.by_label = dict[int, tuple[Box, np.ndarray]]()
        self.backgrounds: dict[frozenset[int], np.ndarray] = {}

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
        for known, weights in other.backgrounds.items():
            self.backgrounds[known] = self.backgrounds.get(known, 0) + weights

    def background(self) -> np.ndarray:
        weights = self.total.copy()
        for box, own in self.by_label.values():
            weights[box] -= own
        return weights

    def probability(self, label: int) -> np.ndarray:
        shares = np.zeros_like(self.total)
        shares[self.by_label[label][0]] = self._share(label)
        return shares

    def winners(self) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's label, and its share of the votes, which is 0 where there are none."""
        labels = np.zeros(self.total.shape, np.result_type(np.uint8, *map(np.min_scalar_type, self.by_label)))
        shares = {label: self._share(label) for label in sorted(self.by_label)}
        most = (self.total > 0).astype(np.float32)
        for label, share in shares.items():
            most[self.by_label[label][0]] -= share
        for label, share in shares.items():
            box = self.by_label[label][0]
            labels[box][(share > most[box]) & (share > 0)] = label
            np.maximum(most[box], share, out=most[box])
        return labels, most.clip(0, 1)

    def _share(self, label: int) -> np.ndarray:
        """Inside its box, among the votes that could have been for it."""
        box, weights = self.by_label[label]
        abstained = sum(background[box] for known, background in self.backgrounds.items() if label not in known)
        return weights / np.maximum(self.total[box] - abstained, np.maximum(weights, 1e-30))


def boxes_of(labels: np.ndarray, margin: int = 0) -> Iterator[tuple[int, Box]]:
    present = [label for label in labels_in(labels) if label]
    for label, box in zip(present, ndimage.find_objects(label_positions(labels, present)), strict=True):
        yield (
            label,
            tuple(
                slice(max(x.start - margin, 0), min(x.stop + margin, n)) for x, n in zip(box, labels.shape, strict=True)
            ),
        )
