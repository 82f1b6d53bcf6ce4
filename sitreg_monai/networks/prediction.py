"""All that a network finds for a batch of pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..geometry import Deformation


@dataclass(frozen=True)
class Prediction:
    """Fields are ``(B, n, *spatial)`` in voxels, resampled at each level: the paper's *standard* variant.

    Attributes:
        forward: resamples moving onto fixed.
        inverse: resamples fixed onto moving.
        deformable: ``forward`` and ``inverse`` without the affine stage; what is regularised.
        half_way: for a level, the fields that resample moving and fixed onto the half-way space after it.
        half_way_chains: for an index into the batch, the exact maps from the half-way space to moving and to fixed.
        logits: with ``segmented_labels``, gives ``(B, 1 + labels, *spatial)`` for moving and fixed, background first.
        stiffness: the smoothness weight that a conditional network was asked for, relative to the usual one.
        coarse_half_ways: gives ``half_way`` after each level from the finest, on the finest level's cells and in
            their units. A network without levels gives none.
        features: in training, what a network with ``search_radii`` compares: each level of moving, and then of fixed.
    """

    forward: Tensor
    inverse: Tensor
    deformable: tuple[Tensor, Tensor]
    half_way: Callable[[int], tuple[Tensor, Tensor]]
    half_way_chains: Callable[[int], tuple[Deformation, Deformation]]
    logits: Callable[[], Sequence[Tensor]] = tuple
    stiffness: float = 1.0
    coarse_half_ways: Callable[[], Sequence[tuple[Tensor, Tensor]]] = tuple
    features: Sequence[Tensor] = ()

    @classmethod
    def of_fields(cls, forward: Tensor, inverse: Tensor) -> "Prediction":
        """For a network that has only the fields ``forward`` and ``inverse``. Its half-way space is the fixed one."""

        def chains(index: int) -> tuple[Deformation, Deformation]:
            return Deformation.from_fields(forward[index, None].detach(), inverse[index, None].detach()), Deformation()

        return cls(forward, inverse, (forward, inverse), lambda _: (forward, 0 * forward), chains)

    def chain(self, index: int = 0) -> Deformation:
        """The paper's *complete* variant: the exact map from fixed to moving voxels, for the pair at ``index``."""
        to_moving, to_fixed = self.half_way_chains(index)
        return to_fixed.inverse().then(to_moving)
