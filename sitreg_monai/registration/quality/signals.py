"""Local signs of a wrong match, on cells of two voxels a side in the half-way space."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...geometry import Grid
from ...ops.jacobian import jacobian_determinant
from ...ops.separable import cell_means, gaussian_filter
from ..objective.agreement import DescribedPair
from ..pair.halves import Halves
from ..pair.image_pair import ImagePair

_VOXELS = 80  # along a side
_REACH = 2  # voxels of further shift that are tried
_TEMPERATURE = 0.03  # shifts whose agreement is within this much of the best are about as likely
_FLAT = 0.02  # the descriptors' energy below which there is no structure


@dataclass(frozen=True)
class Signals:
    """Each is ``grid.shape``. Lengths count in voxels of ``spacing`` millimetres.

    Attributes:
        agreement: the local correlation of the MIND descriptors.
        further_shift: its expected length, by a softmax over the agreement at each shift.
        structure: the descriptors' energy ``(2, *shape)`` in each scan.
        strain: the norm of the deformation's derivative, without the affine part.
        displacement: its length.
        volume_change: the logarithm of its Jacobian determinant.
    """

    grid: Grid
    spacing: float
    agreement: Tensor
    further_shift: Tensor
    structure: Tensor
    strain: Tensor
    displacement: Tensor
    volume_change: Tensor

    @classmethod
    def of(cls, pair: ImagePair, affines: Halves, deformable: Halves) -> "Signals":
        spacing = pair.coarse_spacing(_VOXELS)
        comparison = DescribedPair.of(pair, affines, spacing, deformable).centred()
        moving, fixed = comparison.descriptors
        structure = torch.cat([_products(own, own, [(0,) * pair.ndim]) for own in (moving, fixed)])
        box = product(range(-_REACH, _REACH + 1), repeat=pair.ndim)
        shifts = [shift for shift in box if np.square(shift).sum() <= _REACH**2 + 1]
        agreements = _products(moving, fixed, shifts) / (structure.prod(dim=0).sqrt() + _FLAT)
        lengths = torch.tensor(shifts).float().norm(dim=1)
        further_shift = torch.tensordot(lengths, (agreements / _TEMPERATURE).softmax(dim=0), dims=1)
        still = torch.zeros(1, pair.ndim, *comparison.grid.shape)
        fields = [still if field is None else field for field in comparison.fields]
        strain, displacement = _strain_and_length(fields[0] - fields[1], comparison.grid.spacing / spacing)
        determinants = [jacobian_determinant(field).clamp(min=1e-3) for field in fields]
        change = F.pad((determinants[0] / determinants[1]).log()[None], [0, 1] * pair.ndim, mode="replicate")[0]
        return cls(
            comparison.grid.coarsened(2),
            spacing,
            agreement=agreements[len(shifts) // 2].clamp(-1, 1),
            further_shift=further_shift,
            structure=structure,
            strain=strain,
            displacement=displacement,
            volume_change=_pooled(change, 0.5)[0],
        )

    @property
    def is_distorted(self) -> Tensor:
        """Whether the volume changes more than threefold."""
        return self.volume_change.abs() > np.log(3)

    @property
    def has_structure(self) -> Tensor:
        """In either scan."""
        return self.structure.amax(dim=0) > _FLAT


def _pooled(values: Tensor, sigma: float = 1.0) -> Tensor:
    return gaussian_filter(cell_means(values[None], 2), [sigma] * (values.dim() - 1))[0]


def _products(moving: Tensor, fixed: Tensor, shifts: list[tuple[int, ...]]) -> Tensor:
    """The local mean product of the descriptors at each shift, of which each scan takes about half."""
    shape = moving.shape[1:]
    steps = [len(shape) - 1, *[1] * (len(shape) - 1)]  # of a volume, every second plane is enough
    moving, fixed = (F.pad(x, [_REACH] * 2 * len(shape)) for x in (moving, fixed))

    def window(starts: list[int]) -> tuple[slice, ...]:
        ranges = zip(starts, shape, steps, strict=True)
        return slice(None), *(slice(_REACH + start, _REACH + start + size, step) for start, size, step in ranges)

    products = moving.new_zeros(len(shifts), *moving[window([0] * len(shape))].shape[1:])
    for total, shift in zip(products, shifts, strict=True):
        halves = moving[window([x // 2 for x in shift])], fixed[window([x // 2 - x for x in shift])]
        for first, second in zip(*halves, strict=True):
            total.addcmul_(first, second)
    cells = [2 // step for step in steps]
    return gaussian_filter(products[None], [1.1 * cell for cell in cells], cells)[0]


def _strain_and_length(field: Tensor, steps: np.ndarray) -> tuple[Tensor, Tensor]:
    axes = tuple(range(1, len(steps) + 1))
    displacement = field[0] * torch.from_numpy(steps).float().reshape(-1, *[1] * len(steps))
    derivatives = torch.stack(torch.gradient(displacement, spacing=steps.tolist(), dim=axes))
    squares = derivatives.square().sum(dim=(0, 1))
    return _pooled(squares[None], 0.7)[0].sqrt(), _pooled(displacement.square().sum(dim=0).sqrt()[None])[0]
