"""ByConstructionICON, written from its description."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ...geometry import Deformation
from ...ops.matrices import exponential, product
from ...ops.sampling import after_affine, around_affine, compose, integrate, warp
from ...ops.tensors import channels_last, full_precision
from ..prediction import Prediction
from .parts import SLOPE, FieldUNet, check_sizes, keep_variance, start_at_identity

_STEPS = 2  # of each kind


class ICONBaseline(nn.Module):
    """A re-implementation of ByConstructionICON (Greer et al., MICCAI 2023). It is not its authors' code.

    Each step is ``Φ = exp(N(A, B) − N(B, A))``, so swapping the images inverts it. Steps nest as ``√Φ ∘ Ψ ∘ √Φ``,
    where ``Ψ`` sees both images half-way. Two affine steps come first, and then two velocity fields.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        channels: width of each step's network at each level, finest first.
        checkpointing: recompute activations in the backward pass instead of keeping them.

    Example:
        >>> ICONBaseline(spatial_dims=2)(torch.rand(1, 2, 30, 41)).shape
        torch.Size([1, 4, 30, 41])
    """

    __jit_ignored_attributes__ = ("architecture",)

    def __init__(
        self,
        spatial_dims: int = 3,
        in_channels: int = 1,
        *,
        channels: Sequence[int] = (16, 32, 64, 64),
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        check_sizes(spatial_dims, channels, least_levels=2)
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.architecture: dict[str, Any] = {
            "spatial_dims": spatial_dims,
            "in_channels": in_channels,
            "channels": list(channels),
        }
        self.affine_steps = nn.ModuleList(_AffineStep(spatial_dims, 2 * in_channels, channels) for _ in range(_STEPS))
        self.velocity_steps = nn.ModuleList(
            FieldUNet(spatial_dims, 2 * in_channels, spatial_dims, channels, checkpointing) for _ in range(_STEPS)
        )

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair``, moving first, to the forward and the inverse field: ``(B, 2n, *spatial)``."""
        affines, to_images, from_images = self._run(pair)
        inner = compose(to_images, _swapped(from_images))
        return torch.cat(around_affine(affines, inner).chunk(2), dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward` on ``pair``, with the half-way deformations."""
        affines, to_images, from_images = self._run(pair)
        inner = compose(to_images, _swapped(from_images))

        def half_way(_: int) -> tuple[Tensor, Tensor]:
            return _both(after_affine(affines, to_images))

        def chain(item: int) -> Deformation:
            fields = Deformation.from_fields(to_images[item, None].detach(), from_images[item, None].detach())
            return fields.then(Deformation.from_matrix(affines[item].detach().cpu().numpy()))

        return Prediction(
            *_both(around_affine(affines, inner)), _both(inner), half_way, lambda i: (chain(i), chain(len(pair) + i))
        )

    def _run(self, pair: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The roots of the affine steps and of the others, joined, and the latter's inverse.

        Everything has a batch of moving images and then of fixed ones, for which the roots are those of ``Φ⁻¹``.
        """
        images = torch.cat(pair.chunk(2, dim=1))
        n = self.spatial_dims
        to_images = from_images = full_precision(images.new_zeros([len(images), n] + list(images.shape[2:])))
        affines = torch.eye(n + 1, dtype=to_images.dtype, device=images.device).expand(len(images), -1, -1)
        for affine_step in self.affine_steps:
            logarithms = affine_step(_in_both_orders(warp(images, after_affine(affines, to_images))))
            affines = product(affines, exponential((logarithms - _swapped(logarithms)) / 2))
        for velocity_step in self.velocity_steps:
            velocities = velocity_step(_in_both_orders(warp(images, after_affine(affines, to_images))))
            roots = integrate((velocities - _swapped(velocities)) / 2)
            to_images = compose(to_images, roots)
            from_images = compose(_swapped(roots), from_images)
        return affines, to_images, from_images


class _AffineStep(nn.Module):
    """The logarithm of an affine map of voxels, ``(B, n + 1, n + 1)``, from features averaged over the image."""

    def __init__(self, spatial_dims: int, in_channels: int, channels: Sequence[int]) -> None:
        super().__init__()
        convolution = nn.Conv2d if spatial_dims == 2 else nn.Conv3d
        self.encoder = nn.Sequential()
        for before, width in pairwise([in_channels, *channels]):
            self.encoder.extend([convolution(before, width, 3, stride=2, padding=1), nn.LeakyReLU(SLOPE)])
        self.output = nn.Linear(channels[-1], spatial_dims * (spatial_dims + 1), bias=False)
        keep_variance(self.encoder)
        start_at_identity(self.output)

    def forward(self, pair: Tensor) -> Tensor:
        features = self.encoder(channels_last(pair)).flatten(2).mean(dim=2)
        rows = full_precision(self.output(features)).unflatten(1, [pair.dim() - 2, -1])
        # The rows act about the image's centre, in units of its radius.
        centre = (torch.tensor(list(pair.shape[2:]), dtype=rows.dtype, device=rows.device) - 1) / 2
        linear = rows[:, :, :-1]
        offset = centre.max() * rows[:, :, -1:] - (linear * centre).sum(dim=2, keepdim=True)
        return torch.cat([torch.cat([linear, offset], dim=2), torch.zeros_like(rows[:, :1])], dim=1)


def _swapped(batch: Tensor) -> Tensor:
    return batch.roll(len(batch) // 2, dims=0)


def _in_both_orders(images: Tensor) -> Tensor:
    return torch.cat([images, _swapped(images)], dim=1)


def _both(batch: Tensor) -> tuple[Tensor, Tensor]:
    moving, fixed = batch.chunk(2)
    return moving, fixed
