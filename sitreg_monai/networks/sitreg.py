"""The network of Honkamaa and Marttinen (2024)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..geometry import Deformation, Grid
from ..ops.matrices import exponential
from ..ops.pull import local_contrast
from ..ops.sampling import after_affine, around_affine, compose, warp
from ..ops.separable import field_on_cells, field_on_voxels, values_on_voxels
from ..ops.tensors import full_precision
from .decoder import Decoder
from .encoder import Encoder
from .guidance import image_hint, level_hints
from .heads import AffineHead, ControlPointHead
from .prediction import Prediction
from .shortcuts import takes_slabs, widened
from .updates import UPDATES, exact_update, update_fields


class _Features(NamedTuple):
    levels: list[Tensor]
    logits: list[Tensor]
    contrast: Tensor


class _Level(NamedTuple):
    level: int
    c12: Tensor
    c21: Tensor
    d1: Tensor
    d2: Tensor


class _Trace(NamedTuple):
    f12: Tensor
    f21: Tensor
    a1: Tensor | None
    a2: Tensor | None
    levels: list[_Level]
    logits: list[Tensor]


class SITReg(nn.Module):
    """Symmetric, inverse consistent and topology preserving registration. The defaults are the paper's OASIS model.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        channels: encoder width at each level, finest first.
        head_channels: width of each level's deformation head; 0 for a level without one. Deformations are held at
            the resolution of the finest head, so leaving out the finest levels' heads saves most of the time.
        affine_channels: width of an affine stage before the deformable levels; 0 for none.
        segmented_labels: label values that a decoder learns to find in each image, to guide the heads. It learns
            them in training with a Dice loss; registration needs no labels.
        guided: give the heads hints: the way in which the features and the images pull, and the way that would smooth
            the deformation so far. The features then come from a decoder. It learns in fewer steps.
        repeats: how many updates each head makes, with the same weights.
        norm_groups: groups of the encoder's normalisation; 0 for none, which suits training on patches.
        update: ``"symmetric"``, or one of the paper's ablations, ``"non_symmetric"`` and ``"velocity"``.
        checkpointing: recompute activations in the backward pass instead of keeping them.

    Example:
        >>> network = SITReg(spatial_dims=2)
        >>> moving, fixed = torch.rand(2, 1, 1, 30, 41)
        >>> forward, inverse = network(torch.cat([moving, fixed], dim=1)).chunk(2, dim=1)
        >>> forward.shape
        torch.Size([1, 2, 30, 41])
    """

    __jit_ignored_attributes__ = ("architecture",)

    def __init__(
        self,
        spatial_dims: int = 3,
        in_channels: int = 1,
        *,
        channels: Sequence[int] = (8, 40, 40, 40),
        head_channels: Sequence[int] = (16, 72, 72, 72),
        affine_channels: int = 0,
        segmented_labels: Sequence[int] = (),
        guided: bool = False,
        repeats: int = 1,
        norm_groups: int = 2,
        update: str = "symmetric",
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        if spatial_dims not in (2, 3):
            raise ValueError(f"Expected spatial_dims 2 or 3, got {spatial_dims!r}.")
        if len(channels) != len(head_channels) or not head_channels or head_channels[-1] < 1:
            raise ValueError(
                f"Expected a head width for each of {len(channels)} levels, the last not 0, got {head_channels}."
            )
        if update not in UPDATES:
            raise ValueError(f"Expected an update among {UPDATES}, got {update!r}.")
        if not isinstance(guided, bool) or not isinstance(repeats, int) or repeats < 1:
            raise ValueError(
                f"Expected guided True or False, and repeats of at least 1, got {guided!r} and {repeats!r}."
            )
        _check_labels(segmented_labels)
        self.spatial_dims, self.in_channels = spatial_dims, in_channels
        self.guided, self.repeats, self.update, self.checkpointing = guided, repeats, update, checkpointing
        self.architecture: dict[str, Any] = {
            "spatial_dims": spatial_dims,
            "in_channels": in_channels,
            "channels": list(channels),
            "head_channels": list(head_channels),
            "affine_channels": affine_channels,
            "norm_groups": norm_groups,
            "update": update,
        }
        # A run is known by its architecture, which therefore names only those additions to the paper that it has.
        additions = {"segmented_labels": list(segmented_labels), "guided": guided, "repeats": repeats * (repeats > 1)}
        self.architecture |= {name: value for name, value in additions.items() if value}
        # Below, levels count from the finest head, whose cells are the voxels of the recursion.
        self.finest = next(level for level, width in enumerate(head_channels) if width)
        features, widths = channels[self.finest :], head_channels[self.finest :]
        coarsest = len(widths) - 1
        self.encoder = Encoder(
            spatial_dims, in_channels * (1 + guided), channels, self.finest, norm_groups, checkpointing
        )
        self.decoder = None
        if segmented_labels or guided:
            classes, compared = len(segmented_labels) + bool(segmented_labels), [width > 0 for width in widths]
            self.decoder = Decoder(spatial_dims, features, compared, classes, norm_groups, checkpointing)
            features = [self.decoder.out_channels] * len(features)
        self.affine = AffineHead(spatial_dims, coarsest, features[-1], affine_channels) if affine_channels else None
        self.heads = nn.ModuleList(
            ControlPointHead(
                spatial_dims, level, features[level], widths[level], checkpointing, guided * (2 + (level == 0))
            )
            for level in range(coarsest, -1, -1)
            if widths[level]
        )

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair`` ``(B, 2·in_channels, *spatial)``, moving first, to both fields ``(B, 2n, *spatial)``.

        The forward field comes first.
        """
        trace = self._run(pair, keep_levels=False)
        fields = [around_affine(trace.a1, trace.f12), around_affine(trace.a2, trace.f21)]
        return torch.cat([field_on_voxels(field, 1 << self.finest, list(pair.shape[2:])) for field in fields], dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward` on ``pair``, with the half-way deformations of each level and the exact chain."""
        f12, f21, a1, a2, levels, logits = self._run(pair, keep_levels=True)
        full = partial(field_on_voxels, cell=2**self.finest, shape=list(pair.shape[2:]))
        deformable = full(f12), full(f21)
        forward, inverse = deformable if a1 is None else (full(around_affine(a1, f12)), full(around_affine(a2, f21)))

        def half_way(level: int) -> tuple[Tensor, Tensor]:
            done = [record for record in levels if record.level + self.finest >= level][-1]
            return full(after_affine(a1, done.d1)), full(after_affine(a2, done.d2))

        def full_logits() -> list[Tensor]:
            return [values_on_voxels(x, 2**self.finest, list(forward.shape[2:])) for x in logits]

        chains = partial(self._half_way_chains, a1, levels)
        return Prediction(forward, inverse, deformable, half_way, chains, full_logits)

    def _run(self, pair: Tensor, keep_levels: bool) -> _Trace:
        """The paper's recursion, in its symbols. Image 1 is moving and image 2 is fixed.

        ``h`` are an image's features, and ``z`` those features in the half-way space, from which the affine ``a``
        after the field ``d`` leads to the image. ``c`` are control points, and ``f12`` resamples 1 onto 2.
        """
        if pair.dim() != self.spatial_dims + 2 or pair.shape[1] != 2 * self.in_channels:
            raise ValueError(
                f"Expected (B, {2 * self.in_channels}, ...) with {self.spatial_dims} spatial axes, "
                f"got {list(pair.shape)}."
            )
        h1, h2 = self._features(pair[:, : self.in_channels]), self._features(pair[:, self.in_channels :])
        shape = list(h1.levels[0].shape[2:])
        a1: Tensor | None = None
        a2: Tensor | None = None
        if self.affine is not None:
            logarithm = self.affine(h1.levels[-1], h2.levels[-1])
            a1, a2 = exponential(logarithm), exponential(-logarithm)

        d1: Tensor | None = None
        d2: Tensor | None = None
        d1_inverse: Tensor | None = None
        d2_inverse: Tensor | None = None
        levels: list[_Level] = []
        for head in self.heads:
            k: int = head.level  # type: ignore[assignment]
            for repeats_left in range(self.repeats - 1, -1, -1):
                c12, c21 = head(*self._half_way(h1, h2, a1, a2, d1, d2, k, repeats_left > 0))
                delta, delta_inverse = self._update(c12, c21, k, shape)
                d1, d1_inverse = _compose(d1, delta), _compose(delta_inverse, d1_inverse)
                d2, d2_inverse = _compose(d2, delta_inverse), _compose(delta, d2_inverse)
                if keep_levels:
                    levels.append(_Level(k, c12, c21, d1, d2))
        return _Trace(_compose(d1, d2_inverse), _compose(d2, d1_inverse), a1, a2, levels, h1.logits + h2.logits)

    def _features(self, image: Tensor) -> _Features:
        contrast = local_contrast(image) if self.guided else image
        levels = self.encoder(torch.cat([image, contrast], dim=1) if self.guided else image)
        logits: list[Tensor] = []
        if self.decoder is not None:
            levels, logits = self.decoder(levels)
        return _Features(levels, logits, contrast)

    def _half_way(
        self,
        h1: _Features,
        h2: _Features,
        a1: Tensor | None,
        a2: Tensor | None,
        d1: Tensor | None,
        d2: Tensor | None,
        level: int,
        needed_again: bool,
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """What a head takes: ``z1``, ``z2`` and any hints."""
        to1, to2 = _to_image(a1, d1, h1.levels[0]), _to_image(a2, d2, h2.levels[0])
        z1, z2 = _warped(h1.levels, level, to1, needed_again), _warped(h2.levels, level, to2, needed_again)
        hints: list[Tensor] = level_hints(z1, z2, d1, d2, level) if self.guided else []
        if self.guided and level == 0:
            hints.append(image_hint(h1.contrast, h2.contrast, to1, to2, 1 << self.finest))
        return z1, z2, hints

    def _update(self, c12: Tensor, c21: Tensor, level: int, shape: list[int]) -> tuple[Tensor, Tensor]:
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return checkpoint(update_fields, c12, c21, level, shape, self.update, use_reentrant=False)
        return update_fields(c12, c21, level, shape, self.update)

    def _half_way_chains(self, a1: Tensor | None, levels: list[_Level], index: int) -> tuple[Deformation, Deformation]:
        to_moving = Deformation() if a1 is None else Deformation.from_matrix(a1[index].detach().cpu().numpy())
        to_fixed = to_moving.inverse()
        for level, c12, c21, d1, _ in levels:
            control_points = c12[index, None].detach(), c21[index, None].detach()
            delta = exact_update(*control_points, level, tuple(d1.shape[2:]), self.update)
            to_moving, to_fixed = delta.then(to_moving), delta.inverse().then(to_fixed)
        cells = Grid.of_indices(levels[0].d1.shape[2:]).coarsened(2**self.finest)
        return to_moving.in_world(cells), to_fixed.in_world(cells)


def _check_labels(labels: Sequence[int]) -> None:
    whole = isinstance(labels, Sequence) and all(isinstance(label, int) for label in labels)
    if not whole or 0 in labels or len(set(labels)) != len(labels):
        raise ValueError(f"Expected segmented_labels to list distinct whole numbers other than 0, got {labels!r}.")


def _to_image(affine: Tensor | None, field: Tensor | None, finest: Tensor) -> Tensor | None:
    """The field from the half-way space to an image, on the cells of its ``finest`` features."""
    if field is None:
        if affine is None:
            return None
        field = full_precision(finest.new_zeros([len(finest), finest.dim() - 2] + list(finest.shape[2:])))
    return after_affine(affine, field)


def _warped(features: list[Tensor], level: int, field: Tensor | None, needed_again: bool) -> Tensor:
    """Warp one level's features to the half-way space. Those that are done with leave the list, to free memory."""
    while len(features) > level + 1:
        features.pop()
    h = features[level] if needed_again else features.pop()
    if field is None:
        return h
    if not torch.jit.is_scripting() and takes_slabs(h):
        h = widened(h)
    return warp(h, field_on_cells(field, 1 << level))


def _compose(outer: Tensor | None, inner: Tensor | None) -> Tensor:
    """``None`` is the identity, with which composing is free."""
    if outer is None:
        assert inner is not None
        return inner
    return outer if inner is None else compose(outer, inner)
