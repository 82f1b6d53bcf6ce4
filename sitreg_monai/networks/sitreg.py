"""The network of Honkamaa and Marttinen (2024)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..geometry import Deformation, Grid
from ..ops.demons import local_contrast
from ..ops.edges import edge_channels, edge_directions
from ..ops.matrices import exponential
from ..ops.sampling import after_affine, around_affine, compose, warp
from ..ops.separable import field_on_cells, field_on_voxels, values_on_voxels
from ..ops.tensors import full_precision
from .decoder import Decoder, summary_width
from .encoder import Encoder
from .guidance import Hints, feature_hint, image_hint, moved, multimodal_hints, smoothing_hint
from .heads import AffineHead, ControlPointHead
from .prediction import Prediction
from .searching_head import GROUPS, SearchingHead
from .shortcuts import takes_slabs, widened
from .updates import UPDATES, exact_update, update_fields

STIFFNESS_RANGE = (0.1, 500.0)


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
    features: list[Tensor]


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
        guided: give the heads hints: the demons forces of the features and of the images, and the way that would smooth
            the deformation so far. The features then come from a decoder. It learns in fewer steps.
        search_radii: for a guided network, the cells around each cell in which each level's head searches for its
            counterpart. Such a network follows large motion in multimodal pairs, and takes masks and a stiffness.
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

    __jit_ignored_attributes__ = ("architecture", "stiffness_range")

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
        search_radii: Sequence[int] = (),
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
        if search_radii and (len(search_radii) != len(channels) or not guided or segmented_labels):
            raise ValueError(
                f"Expected search_radii for each of {len(channels)} levels of a guided network without "
                f"segmented_labels, got {search_radii}."
            )
        self.searches = bool(search_radii)
        self.stiffness_range = STIFFNESS_RANGE if search_radii else None
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
        self.guided = guided
        self.repeats = repeats
        self.update = update
        self.checkpointing = checkpointing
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
        additions = {
            "segmented_labels": list(segmented_labels),
            "guided": guided,
            "repeats": repeats * (repeats > 1),
            "search_radii": list(search_radii),
        }
        self.architecture |= {name: value for name, value in additions.items() if value}
        # Below, levels count from the finest head, whose cells are the voxels of the recursion.
        self.finest = next(level for level, width in enumerate(head_channels) if width)
        features = channels[self.finest :]
        widths = head_channels[self.finest :]
        coarsest = len(widths) - 1
        inputs = in_channels * (1 + guided) + self.searches
        edges = in_channels * edge_channels(spatial_dims) * self.searches
        self.encoder = Encoder(spatial_dims, inputs, channels, self.finest, norm_groups, checkpointing, edges)
        self.decoder = None
        if segmented_labels or guided:
            classes = len(segmented_labels) + bool(segmented_labels)
            # A search tells more cells apart with more features.
            radii = search_radii[self.finest :] or [0] * len(widths)
            summaries = [
                summary_width(classes) * bool(width) * (1 + bool(radius))
                for width, radius in zip(widths, radii, strict=True)
            ]
            groups = GROUPS if search_radii else 1
            self.decoder = Decoder(spatial_dims, features, summaries, groups, classes, norm_groups, checkpointing)
            features = summaries
        self.affine = AffineHead(spatial_dims, coarsest, features[-1], affine_channels) if affine_channels else None

        def head(level: int) -> nn.Module:
            sizes = spatial_dims, level, features[level], widths[level]
            if not search_radii:
                return ControlPointHead(*sizes, checkpointing, guided * (2 + (level == 0)))
            fields, scalars = (3, 2) if level == 0 else (1, 1)
            return SearchingHead(*sizes, search_radii[self.finest + level], fields, scalars, checkpointing)

        self.heads = nn.ModuleList(head(level) for level in range(coarsest, -1, -1) if widths[level])

    def forward(self, pair: Tensor, masks: Tensor | None = None, stiffness: Tensor | None = None) -> Tensor:
        """From ``pair`` ``(B, 2·in_channels, *spatial)``, moving first, to both fields ``(B, 2n, *spatial)``.

        The forward field comes first. A network with ``search_radii`` ignores the voxels outside the ``masks``
        ``(B, 2, *spatial)``, and expects the less deformation the further ``stiffness`` ``(B,)`` is above 1.
        """
        trace = self._run_at_own_precision(pair, masks, stiffness, keep_levels=False)
        fields = [around_affine(trace.a1, trace.f12), around_affine(trace.a2, trace.f21)]
        return torch.cat([field_on_voxels(field, 1 << self.finest, list(pair.shape[2:])) for field in fields], dim=1)

    def predict(self, pair: Tensor, masks: Tensor | None = None, stiffness: Tensor | None = None) -> Prediction:
        """Like :meth:`forward` on ``pair``, ``masks`` and ``stiffness``, with each level's half-way deformations."""
        f12, f21, a1, a2, levels, logits, features = self._run_at_own_precision(
            pair, masks, stiffness, keep_levels=True
        )
        full = partial(field_on_voxels, cell=2**self.finest, shape=list(pair.shape[2:]))
        deformable = full(f12), full(f21)
        forward, inverse = deformable if a1 is None else (full(around_affine(a1, f12)), full(around_affine(a2, f21)))

        def on_cells(level: int) -> tuple[Tensor, Tensor]:
            done = [record for record in levels if record.level + self.finest >= level][-1]
            return after_affine(a1, done.d1), after_affine(a2, done.d2)

        def half_way(level: int) -> tuple[Tensor, Tensor]:
            to_moving, to_fixed = on_cells(level)
            return full(to_moving), full(to_fixed)

        def coarse_half_ways() -> list[tuple[Tensor, Tensor]]:
            return [on_cells(level + self.finest) for level in sorted({record.level for record in levels})]

        def full_logits() -> list[Tensor]:
            return [values_on_voxels(x, 2**self.finest, list(forward.shape[2:])) for x in logits]

        chains = partial(self._half_way_chains, a1, levels)
        return Prediction(forward, inverse, deformable, half_way, chains, full_logits, 1.0, coarse_half_ways, features)

    def _run_at_own_precision(
        self, pair: Tensor, masks: Tensor | None, stiffness: Tensor | None, keep_levels: bool
    ) -> _Trace:
        """Only convolutions work in half precision, since it cannot hold a coordinate."""
        if not torch.jit.is_scripting() and self._is_half():
            return self._run_in_half(full_precision(pair), masks, stiffness, keep_levels)
        return self._run(full_precision(pair), masks, stiffness, keep_levels)

    @torch.jit.unused
    def _is_half(self) -> bool:
        return next(self.parameters()).dtype in (torch.float16, torch.bfloat16)

    @torch.jit.unused
    def _run_in_half(self, pair: Tensor, masks: Tensor | None, stiffness: Tensor | None, keep_levels: bool) -> _Trace:
        with torch.autocast(pair.device.type, next(self.parameters()).dtype):
            return self._run(pair, masks, stiffness, keep_levels)

    def _run(self, pair: Tensor, masks: Tensor | None, stiffness: Tensor | None, keep_levels: bool) -> _Trace:
        """The paper's recursion, in its symbols. Image 1 is moving and image 2 is fixed.

        ``h`` are an image's features, and ``z`` those features in the half-way space, from which the affine ``a``
        after the field ``d`` leads to the image. ``c`` are control points, and ``f12`` resamples 1 onto 2.
        """
        if pair.dim() != self.spatial_dims + 2 or pair.shape[1] != 2 * self.in_channels:
            raise ValueError(
                f"Expected (B, {2 * self.in_channels}, ...) with {self.spatial_dims} spatial axes, "
                f"got {list(pair.shape)}."
            )
        if not self.searches and (masks is not None or stiffness is not None):
            raise ValueError("Expected no masks and no stiffness, which only a network with search_radii takes.")
        h1 = self._features(pair[:, : self.in_channels], None if masks is None else masks[:, :1])
        h2 = self._features(pair[:, self.in_channels :], None if masks is None else masks[:, 1:])
        shape = list(h1.levels[0].shape[2:])
        # Only a loss needs these, and without one they are freed level by level.
        features = h1.levels + h2.levels if keep_levels and self.training and self.searches else h1.levels[:0]
        a1: Tensor | None = None
        a2: Tensor | None = None
        if self.affine is not None:
            logarithm = self.affine(h1.levels[-1], h2.levels[-1])
            a1 = exponential(logarithm)
            a2 = exponential(-logarithm)

        d1: Tensor | None = None
        d2: Tensor | None = None
        d1_inverse: Tensor | None = None
        d2_inverse: Tensor | None = None
        levels: list[_Level] = []
        for head in self.heads:
            k: int = head.level  # type: ignore[assignment]
            for repeats_left in range(self.repeats - 1, -1, -1):
                c12, c21 = head(*self._half_way(h1, h2, a1, a2, d1, d2, stiffness, k, repeats_left > 0))
                delta, delta_inverse = self._update(c12, c21, k, shape)
                d1 = _compose(d1, delta)
                d1_inverse = _compose(delta_inverse, d1_inverse)
                d2 = _compose(d2, delta_inverse)
                d2_inverse = _compose(delta, d2_inverse)
                if keep_levels:
                    levels.append(_Level(k, c12, c21, d1, d2))
        f12 = _compose(d1, d2_inverse)
        f21 = _compose(d2, d1_inverse)
        return _Trace(f12, f21, a1, a2, levels, h1.logits + h2.logits, features)

    def _features(self, image: Tensor, mask: Tensor | None) -> _Features:
        if self.searches:
            weights = torch.ones_like(image[:, :1]) if mask is None else mask
            contrast = local_contrast(image, weights=weights)
            edges = edge_directions(image, weights, 1 << self.finest)
            levels = self.encoder(torch.cat([weights * (2 * image - 1), contrast, weights - 1], dim=1), edges)
        else:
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
        stiffness: Tensor | None,
        level: int,
        needed_again: bool,
    ) -> tuple[Tensor, Tensor, Hints]:
        """What a head takes: ``z1``, ``z2`` and any hints."""
        to1 = _to_image(a1, d1, h1.levels[0])
        to2 = _to_image(a2, d2, h2.levels[0])
        z1 = _warped(h1.levels, level, to1, needed_again)
        z2 = _warped(h2.levels, level, to2, needed_again)
        fields: list[Tensor] = []
        scalars: list[Tensor] = []
        if self.searches:
            scalars.append(_on_cells(stiffness, z1))
        elif self.guided:
            fields.append(feature_hint(z1, z2))
        if self.guided:
            fields.append(smoothing_hint(d1, d2, level, z1))
        if self.guided and level == 0:
            cell = 1 << self.finest
            contrast1 = moved(h1.contrast, to1, cell)
            contrast2 = moved(h2.contrast, to2, cell)
            if self.searches:
                of_images = multimodal_hints(contrast1, contrast2, cell)
                fields += of_images.fields
                scalars += of_images.scalars
            else:
                fields.append(image_hint(contrast1, contrast2, cell))
        return z1, z2, Hints(fields, scalars)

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
            to_moving = delta.then(to_moving)
            to_fixed = delta.inverse().then(to_fixed)
        cells = Grid.of_indices(levels[0].d1.shape[2:]).coarsened(2**self.finest)
        return to_moving.in_world(cells), to_fixed.in_world(cells)


def _check_labels(labels: Sequence[int]) -> None:
    whole = isinstance(labels, Sequence) and all(isinstance(label, int) for label in labels)
    if not whole or 0 in labels or len(set(labels)) != len(labels):
        raise ValueError(f"Expected segmented_labels to list distinct whole numbers other than 0, got {labels!r}.")


def _on_cells(stiffness: Tensor | None, features: Tensor) -> Tensor:
    """Its logarithm, as a channel."""
    channel = torch.zeros_like(features[:, :1])
    return channel if stiffness is None else channel + stiffness.log().reshape([-1] + [1] * (features.dim() - 1))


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
