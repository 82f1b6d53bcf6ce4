"""The paper's network with our additions. It stays symmetric, inverse consistent and fold-free."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...ops.devices import precision_of
from ...ops.separable import values_on_voxels
from ..encoder import Encoder
from ..prediction import Prediction
from ..sitreg import HalfWayFields, LevelUpdate, SITReg, Trace, deformed_features, to_image, updated
from .decoder import Decoder
from .guidance import Demons, Guidance, Searching

STIFFNESS_RANGE = (0.1, 500.0)


class _Encoded(NamedTuple):
    levels: list[Tensor]
    logits: list[Tensor]
    contrast: Tensor


class _Pass(NamedTuple):
    trace: Trace
    logits: list[Tensor]
    features: list[Tensor]


class ExtendedSITReg(SITReg, extends=SITReg):
    """What :class:`SITReg` makes when it is given any of these keywords.

    Args:
        *arguments: those of :class:`SITReg`.
        segmented_labels: label values that a decoder learns to find in each image, to guide the heads. It learns
            them in training with a Dice loss; registration needs no labels.
        guided: give the heads hints: the demons forces of the features and of the images, and the way that would smooth
            the deformation so far. The features then come from a decoder. It learns in fewer steps.
        search_radii: for a guided network, the cells around each cell in which each level's head searches for its
            counterpart. Such a network follows large motion in multimodal pairs, and takes masks and a stiffness.
        repeats: how many updates each head makes, with the same weights.
        **keywords: those of :class:`SITReg`.

    Example:
        >>> isinstance(SITReg(spatial_dims=2, guided=True), ExtendedSITReg)
        True
    """

    __jit_ignored_attributes__ = (*SITReg.__jit_ignored_attributes__, "stiffness_range", "search_radii")

    def __init__(
        self,
        *arguments: Any,
        segmented_labels: Sequence[int] = (),
        guided: bool = False,
        search_radii: Sequence[int] = (),
        repeats: int = 1,
        **keywords: Any,
    ) -> None:
        if not isinstance(guided, bool) or not isinstance(repeats, int) or repeats < 1:
            raise ValueError(
                f"Expected guided True or False, and repeats of at least 1, got {guided!r} and {repeats!r}."
            )
        _check_labels(segmented_labels)
        if search_radii and (not guided or segmented_labels or keywords.get("encoder") is not None):
            raise ValueError(
                f"Expected search_radii only for a guided network without segmented_labels or an encoder, "
                f"got {search_radii}."
            )
        self.classes = len(segmented_labels) + 1 if segmented_labels else 0  # with the background
        self.guided = guided
        self.search_radii = tuple(search_radii)
        self.searches = bool(search_radii)
        self.stiffness_range = STIFFNESS_RANGE if search_radii else None
        self.repeats = repeats
        super().__init__(*arguments, **keywords)
        # Recipes know a model by a digest of this, so it names only the additions that are there.
        additions = {
            "segmented_labels": list(segmented_labels),
            "guided": guided,
            "repeats": repeats if repeats > 1 else None,
            "search_radii": list(search_radii),
        }
        self.architecture |= {name: value for name, value in additions.items() if value}

    def forward(self, pair: Tensor, masks: Tensor | None = None, stiffness: Tensor | None = None) -> Tensor:
        """From ``pair`` to both fields, as in :class:`SITReg`.

        A network with ``search_radii`` ignores the voxels outside the ``masks`` ``(B, 2, *spatial)``, and expects the
        less deformation the further ``stiffness`` ``(B,)`` is above 1.
        """
        return torch.cat(self._fields(self._passed(pair, masks, stiffness, False).trace, pair), dim=1)

    def predict(self, pair: Tensor, masks: Tensor | None = None, stiffness: Tensor | None = None) -> Prediction:
        """Like :meth:`forward` on ``pair``, ``masks`` and ``stiffness``, with any logits and compared features."""
        trace, logits, features = self._passed(pair, masks, stiffness, True)

        def full_logits() -> list[Tensor]:
            return [values_on_voxels(x, 2**self.finest, list(pair.shape[2:])) for x in logits]

        return replace(self._prediction(trace, pair), logits=full_logits, features=features)

    def _passed(self, pair: Tensor, masks: Tensor | None, stiffness: Tensor | None, keep_updates: bool) -> _Pass:
        if not self.searches and (masks is not None or stiffness is not None):
            raise ValueError("Expected no masks and no stiffness, which only a network with search_radii takes.")
        if not torch.jit.is_scripting():
            with precision_of(self, pair.device):
                return self._recurse_with_hints(pair, masks, stiffness, keep_updates)
        return self._recurse_with_hints(pair, masks, stiffness, keep_updates)

    def _recurse_with_hints(
        self, pair: Tensor, masks: Tensor | None, stiffness: Tensor | None, keep_updates: bool
    ) -> _Pass:
        """The paper's recursion, in which each head makes ``repeats`` updates and is given hints."""
        x1, x2 = self._images(pair)
        h1 = self._encoded(x1, None if masks is None else masks[:, :1])
        h2 = self._encoded(x2, None if masks is None else masks[:, 1:])
        features: list[Tensor] = []
        if keep_updates and self.training and self.searches:  # only a loss needs them
            features = h1.levels + h2.levels
        shape = list(h1.levels[0].shape[2:])
        a1, a2 = self._affine_halves(h1.levels[-1], h2.levels[-1])
        d = HalfWayFields(None, None, None, None)
        updates: list[LevelUpdate] = []
        for head in self.heads:
            k: int = head.level  # type: ignore[assignment]
            for repeat in range(1, self.repeats + 1):
                to1 = to_image(a1, d.d1, h1.levels[0])
                to2 = to_image(a2, d.d2, h2.levels[0])
                z1 = deformed_features(h1.levels[k], to1, k)
                z2 = deformed_features(h2.levels[k], to2, k)
                if repeat == self.repeats:
                    del h1.levels[k], h2.levels[k]  # for their memory
                hints = self.guidance.hints(k, z1, z2, d, (h1.contrast, to1), (h2.contrast, to2), stiffness)
                c12, c21 = head(z1, z2, hints)
                d = updated(d, self._delta(c12, c21, k, shape))
                if keep_updates:
                    updates.append(LevelUpdate(k, c12, c21, d))
        return _Pass(Trace(d, a1, a2, updates), h1.logits + h2.logits, features)

    def _encoded(self, image: Tensor, mask: Tensor | None) -> _Encoded:
        inputs, on_cells, contrast = self.guidance.inputs(image, mask)
        levels = self.encoder(inputs, on_cells)
        logits: list[Tensor] = []
        if self.decoder is not None:
            levels, logits = self.decoder(levels)
        return _Encoded(levels, logits, contrast)

    def _own_encoder(self, channels: Sequence[int], norm_groups: int) -> Encoder:
        if self.searches and len(self.search_radii) != len(channels):
            raise ValueError(f"Expected search_radii for each of {len(channels)} levels, got {self.search_radii}.")
        inputs, on_cells = self._guidance().input_channels(self.in_channels)
        return Encoder(self.spatial_dims, inputs, channels, self.finest, norm_groups, self.checkpointing, on_cells)

    def _compared_channels(self, features: Sequence[int], widths: Sequence[int], norm_groups: int) -> Sequence[int]:
        """Make the guidance and any decoder, which stand between the encoder and the heads."""
        n = self.spatial_dims
        self.guidance = self._guidance()
        self.decoder = None
        if not (self.classes or self.guided):
            return features
        summaries = [self.guidance.summary_channels(k, self.classes) if width else 0 for k, width in enumerate(widths)]
        self.decoder = Decoder(
            n, features, summaries, self.guidance.groups, self.classes, norm_groups, self.checkpointing
        )
        return summaries

    def _guidance(self) -> Guidance:
        cell = 2**self.finest
        if self.searches:
            return Searching(self.spatial_dims, cell, self.search_radii[self.finest :])
        if self.guided:
            return Demons(self.spatial_dims, cell)
        return Guidance(self.spatial_dims, cell)

    def _head(self, k: int, features: int, width: int) -> nn.Module:
        return self.guidance.head(k, features, width, self.checkpointing)


def _check_labels(labels: Sequence[int]) -> None:
    whole = isinstance(labels, Sequence) and all(isinstance(label, int) for label in labels)
    if not whole or 0 in labels or len(set(labels)) != len(labels):
        raise ValueError(f"Expected segmented_labels to list distinct whole numbers other than 0, got {labels!r}.")
