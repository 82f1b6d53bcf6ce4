"""The network of Honkamaa and Marttinen, "SITReg", Machine Learning for Biomedical Imaging (2024), in its symbols.

Image 1, the paper's ``A``, is moving, and image 2 is fixed. ``d1`` and ``d2`` are its ``d₁→₁.₅`` and ``d₂→₁.₅``, and
``f12`` resamples image 1 onto image 2. A field that is ``None`` is the identity.

======== =============================================== ===============================================
Equation What it says                                    Where, in ``sitreg_monai``
======== =============================================== ===============================================
1        ``z = g(z, a)``, the deep equilibrium layer     ``networks.layers.InvertDeformation``
2        ``f = u(x₁, x₂) ∘ u(x₂, x₁)⁻¹``                 ``networks.updates.symmetric_fields``
3        The same with features ``h(x)`` for images      ``h`` is ``networks.encoder``, ``u`` is ``heads``
4        Each image's features in the half-way space     :func:`deformed_features`
5        The update ``δ``: that form at one level        ``networks.updates.symmetric_fields``
6, 7     The half-way deformations after it              :func:`updated`
8        The whole deformations                          :func:`joined`
9        ``K``, whose inverse bounds the control points  ``ops.splines.control_point_bound``
10       The loss                                        ``losses.registration``
11, 12   The ablation without symmetry                   ``networks.updates.update_fields``
======== =============================================== ===============================================

Equation 1 is solved voxel by voxel here, in ``ops.inversion``. The paper's Anderson solver is an option there.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..geometry import Deformation, Grid
from ..ops.devices import precision_of
from ..ops.matrices import exponential
from ..ops.sampling import after_affine, around_affine, compose, warp
from ..ops.separable import field_on_cells, field_on_voxels
from ..ops.tensors import full_precision
from .blueprints import blueprint_of, built_from
from .encoder import Encoder
from .extensible import Extensible
from .given_encoder import GivenEncoder
from .heads import AffineHead, ControlPointHead
from .prediction import Prediction
from .slabs import for_sampling
from .updates import UPDATES, exact_update, update_fields

CHANNELS = 8, 40, 40, 40
HEAD_CHANNELS = 16, 72, 72, 72


class HalfWayFields(NamedTuple):
    """The deformations that take each image to the half-way space, and their inverses."""

    d1: Tensor | None
    d2: Tensor | None
    d1_inverse: Tensor | None
    d2_inverse: Tensor | None


class LevelUpdate(NamedTuple):
    """The control points of ``u(z1, z2)`` and ``u(z2, z1)`` at level ``k``, and the deformations after that update."""

    k: int
    c12: Tensor
    c21: Tensor
    d: HalfWayFields


class Trace(NamedTuple):
    """A whole pass: the last deformations ``d``, the halves of any affine stage, and the ``updates`` that were kept."""

    d: HalfWayFields
    a1: Tensor | None
    a2: Tensor | None
    updates: list[LevelUpdate]


class SITReg(Extensible):
    """Symmetric, inverse consistent and topology preserving registration. The defaults are the paper's OASIS model.

    It also takes the keywords of :class:`ExtendedSITReg`, and is then an instance of that subclass.

    Args:
        spatial_dims: 2 or 3.
        in_channels: channels of one image.
        channels: encoder width at each level, finest first. The default is ``(8, 40, 40, 40)``.
        encoder: takes the place of the paper's encoder, and of ``channels``. It may be any module that gives a list of
            feature maps, finest first, such as MONAI's ``SegResEncoder``. Each map is then a level.
        head_channels: width of each level's deformation head; 0 for a level without one. Deformations are held at
            the resolution of the finest head, so leaving out the finest levels' heads saves most of the time.
            The default is ``(16, 72, 72, 72)``.
        affine_channels: width of an affine stage before the deformable levels; 0 for none.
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

    __jit_ignored_attributes__ = (*Extensible.__jit_ignored_attributes__, "architecture")

    def __init__(
        self,
        spatial_dims: int = 3,
        in_channels: int = 1,
        *,
        channels: Sequence[int] | None = None,
        encoder: nn.Module | Mapping[str, Any] | None = None,
        head_channels: Sequence[int] | None = None,
        affine_channels: int = 0,
        norm_groups: int = 2,
        update: str = "symmetric",
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        if spatial_dims not in (2, 3):
            raise ValueError(f"Expected spatial_dims 2 or 3, got {spatial_dims!r}.")
        given = None
        if encoder is not None:
            module = built_from(encoder) if isinstance(encoder, Mapping) else encoder
            given = GivenEncoder(module, spatial_dims, in_channels, checkpointing)
            channels, head_channels = _widths_around(given, channels, head_channels)
        channels = CHANNELS if channels is None else channels
        head_channels = HEAD_CHANNELS if head_channels is None else head_channels
        if len(channels) != len(head_channels) or not head_channels or head_channels[-1] < 1:
            raise ValueError(
                f"Expected a head width for each of {len(channels)} levels, the last not 0, got {head_channels}."
            )
        if update not in UPDATES:
            raise ValueError(f"Expected an update among {UPDATES}, got {update!r}.")
        self.spatial_dims = spatial_dims
        self.in_channels = in_channels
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
        # From here on, k counts from the finest head, whose cells are the voxels of the recursion.
        skipped = next(level for level, width in enumerate(head_channels) if width)
        self.finest = skipped + (given.first if given else 0)
        widths = head_channels[skipped:]
        if given:
            given.skipped = skipped
            self.architecture["encoder"] = blueprint_of(given.module)
        self.encoder = given or self._own_encoder(channels, norm_groups)
        features = self._compared_channels(channels[skipped:], widths, norm_groups)
        levels = [k for k in reversed(range(len(widths))) if widths[k]]
        self.affine = AffineHead(spatial_dims, levels[0], features[-1], affine_channels) if affine_channels else None
        self.heads = nn.ModuleList(self._head(k, features[k], widths[k]) for k in levels)

    def forward(self, pair: Tensor) -> Tensor:
        """From ``pair`` ``(B, 2·in_channels, *spatial)``, moving first, to both fields ``(B, 2n, *spatial)``.

        The forward field comes first.
        """
        return torch.cat(self._fields(self._traced(pair, keep_updates=False), pair), dim=1)

    def predict(self, pair: Tensor) -> Prediction:
        """Like :meth:`forward` on ``pair``, with each level's half-way deformations and the exact chain."""
        return self._prediction(self._traced(pair, keep_updates=True), pair)

    def _recurse(self, pair: Tensor, keep_updates: bool) -> Trace:
        """The multi-resolution architecture of Section 3.2, from the coarsest level to the finest."""
        x1, x2 = self._images(pair)
        h1 = self.encoder(x1)
        h2 = self.encoder(x2)
        shape = list(h1[0].shape[2:])
        a1, a2 = self._affine_halves(h1[-1], h2[-1])
        d = HalfWayFields(None, None, None, None)
        updates: list[LevelUpdate] = []
        for head in self.heads:
            k: int = head.level  # type: ignore[assignment]
            z1 = deformed_features(h1[k], to_image(a1, d.d1, h1[0]), k)
            z2 = deformed_features(h2[k], to_image(a2, d.d2, h2[0]), k)
            del h1[k], h2[k]  # for their memory
            c12, c21 = head(z1, z2)
            del z1, z2
            d = updated(d, self._delta(c12, c21, k, shape))
            if keep_updates:
                updates.append(LevelUpdate(k, c12, c21, d))
        return Trace(d, a1, a2, updates)

    def _traced(self, pair: Tensor, keep_updates: bool) -> Trace:
        if not torch.jit.is_scripting():
            with precision_of(self, pair.device):
                return self._recurse(pair, keep_updates)
        return self._recurse(pair, keep_updates)

    def _own_encoder(self, channels: Sequence[int], norm_groups: int) -> Encoder:
        """Make ``h``."""
        return Encoder(self.spatial_dims, self.in_channels, channels, self.finest, norm_groups, self.checkpointing)

    def _compared_channels(self, features: Sequence[int], widths: Sequence[int], norm_groups: int) -> Sequence[int]:
        """What the head at each ``k`` is given, from the encoder's ``features`` there."""
        return features

    def _head(self, k: int, features: int, width: int) -> nn.Module:
        """Make ``u`` for level ``k``."""
        return ControlPointHead(self.spatial_dims, k, features, width, self.checkpointing)

    def _images(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        if pair.dim() != self.spatial_dims + 2 or pair.shape[1] != 2 * self.in_channels:
            raise ValueError(
                f"Expected (B, {2 * self.in_channels}, ...) with {self.spatial_dims} spatial axes, "
                f"got {list(pair.shape)}."
            )
        x1, x2 = full_precision(pair).chunk(2, dim=1)
        return x1, x2

    def _affine_halves(self, h1: Tensor, h2: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The affine stage that the paper has for unaligned scans, from the coarsest features."""
        if self.affine is None:
            return None, None
        logarithm = self.affine(h1, h2)
        return exponential(logarithm), exponential(-logarithm)

    def _delta(self, c12: Tensor, c21: Tensor, k: int, shape: list[int]) -> tuple[Tensor, Tensor]:
        """Equation 5: ``δ`` and its inverse."""
        if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
            return checkpoint(update_fields, c12, c21, k, shape, self.update, use_reentrant=False)
        return update_fields(c12, c21, k, shape, self.update)

    def _fields(self, trace: Trace, pair: Tensor) -> tuple[Tensor, Tensor]:
        f12, f21 = joined(trace.d)
        return self._on_voxels(around_affine(trace.a1, f12), pair), self._on_voxels(around_affine(trace.a2, f21), pair)

    def _on_voxels(self, field: Tensor, pair: Tensor) -> Tensor:
        return field_on_voxels(field, 1 << self.finest, list(pair.shape[2:]))

    def _prediction(self, trace: Trace, pair: Tensor) -> Prediction:
        def on_cells(level: int) -> tuple[Tensor, Tensor]:
            d = [update.d for update in trace.updates if update.k + self.finest >= level][-1]
            assert d.d1 is not None and d.d2 is not None  # noqa: PT018
            return after_affine(trace.a1, d.d1), after_affine(trace.a2, d.d2)

        def half_way(level: int) -> tuple[Tensor, Tensor]:
            to_moving, to_fixed = on_cells(level)
            return self._on_voxels(to_moving, pair), self._on_voxels(to_fixed, pair)

        def coarse_half_ways() -> list[tuple[Tensor, Tensor]]:
            return [on_cells(k + self.finest) for k in sorted({update.k for update in trace.updates})]

        forward, inverse = deformable = self._fields(trace._replace(a1=None, a2=None), pair)
        if self.affine is not None:
            forward, inverse = self._fields(trace, pair)
        chains = partial(self._half_way_chains, trace)
        return Prediction(forward, inverse, deformable, half_way, chains, coarse_half_ways=coarse_half_ways)

    def _half_way_chains(self, trace: Trace, index: int) -> tuple[Deformation, Deformation]:
        """Equations 6 and 7 without any resampling, for one pair of the batch: the paper's *complete* variant."""
        assert trace.d.d1 is not None
        shape = tuple(trace.d.d1.shape[2:])
        to_moving = Deformation()
        if trace.a1 is not None:
            to_moving = Deformation.from_matrix(trace.a1[index].detach().cpu().numpy())
        to_fixed = to_moving.inverse()
        for k, c12, c21, _ in trace.updates:
            delta = exact_update(c12[index, None].detach(), c21[index, None].detach(), k, shape, self.update)
            to_moving = delta.then(to_moving)
            to_fixed = delta.inverse().then(to_fixed)
        cells = Grid.of_indices(shape).coarsened(2**self.finest)
        return to_moving.in_world(cells), to_fixed.in_world(cells)


def deformed_features(h: Tensor, d: Tensor | None, k: int) -> Tensor:
    """Equation 4: ``z = h ∘ d``. The deformation is first downsampled to the features of level ``k``."""
    if d is None:
        return h
    return warp(for_sampling(h), field_on_cells(d, 1 << k))


def updated(d: HalfWayFields, delta_and_inverse: tuple[Tensor, Tensor]) -> HalfWayFields:
    """Equations 6 and 7: ``d1 ← d1 ∘ δ`` and ``d2 ← d2 ∘ δ⁻¹``. Their inverses are updated likewise."""
    delta, delta_inverse = delta_and_inverse
    return HalfWayFields(
        d1=_compose(d.d1, delta),
        d2=_compose(d.d2, delta_inverse),
        d1_inverse=_compose(delta_inverse, d.d1_inverse),
        d2_inverse=_compose(delta, d.d2_inverse),
    )


def joined(d: HalfWayFields) -> tuple[Tensor, Tensor]:
    """Equation 8: ``f12 = d1 ∘ d2⁻¹`` and ``f21 = d2 ∘ d1⁻¹``."""
    return _compose(d.d1, d.d2_inverse), _compose(d.d2, d.d1_inverse)


def to_image(a: Tensor | None, d: Tensor | None, finest: Tensor) -> Tensor | None:
    """``a ∘ d``: the whole way from the half-way space to an image, on the cells of its ``finest`` features."""
    if a is None:
        return d
    if d is None:
        d = full_precision(finest.new_zeros([len(finest), finest.dim() - 2] + list(finest.shape[2:])))
    return after_affine(a, d)


def _compose(outer: Tensor | None, inner: Tensor | None) -> Tensor:
    if outer is None:
        assert inner is not None
        return inner
    if inner is None:
        return outer
    return compose(outer, inner)


def _widths_around(
    encoder: GivenEncoder, channels: Sequence[int] | None, head_channels: Sequence[int] | None
) -> tuple[Sequence[int], Sequence[int]]:
    """Those of its maps, and by default the paper's for as many heads."""
    if channels is not None and list(channels) != encoder.widths:
        raise ValueError(f"Expected no channels beside an encoder, which has {encoder.widths}, got {channels}.")
    if head_channels is None:
        head_channels = [HEAD_CHANNELS[min(encoder.first + index, 1)] for index in range(len(encoder.widths))]
    return encoder.widths, head_channels
