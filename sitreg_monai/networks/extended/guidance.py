"""What the encoder sees of an image, and what each head is told: nothing more, demons forces, or a search."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...ops.demons import local_contrast
from ...ops.edges import edge_channels, edge_directions
from ..sitreg import HalfWayFields
from .decoder import summary_width
from .guided_head import GuidedHead, UnguidedHead
from .hints import Hints, feature_hint, image_hint, moved, multimodal_hints, no_hints, smoothing_hint, stiffness_hint
from .searching_head import GROUPS, SearchingHead

Placed = tuple[Tensor, Tensor | None]  # an image's contrast, and the field that takes it to the half-way space


class Guidance(nn.Module):
    """The paper's way, without any. ``cell`` is the voxels along a side of the finest head's cells.

    Attributes:
        groups: of the decoder's features, each of which has unit length.
    """

    def __init__(self, spatial_dims: int, cell: int) -> None:
        super().__init__()
        self.spatial_dims = spatial_dims
        self.cell = cell
        self.groups = 1

    def input_channels(self, in_channels: int) -> tuple[int, int]:
        """Those of the first two :meth:`inputs`."""
        return in_channels, 0

    def inputs(self, image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """What the encoder takes on voxels and on cells, and the contrast for :meth:`hints`."""
        return image, None, image

    def summary_channels(self, k: int, classes: int) -> int:
        """Those that a decoder hands to the head of level ``k``."""
        return summary_width(classes)

    def head(self, k: int, features: int, width: int, checkpointing: bool) -> nn.Module:
        return UnguidedHead(self.spatial_dims, k, features, width, checkpointing)

    def hints(
        self, k: int, z1: Tensor, z2: Tensor, d: HalfWayFields, image1: Placed, image2: Placed, stiffness: Tensor | None
    ) -> Hints:
        """What the head of level ``k`` is told besides the features."""
        return no_hints()


class Demons(Guidance):
    """Each head gets the features' force and the way that would smooth. The finest gets the images' force too."""

    def input_channels(self, in_channels: int) -> tuple[int, int]:
        return 2 * in_channels, 0  # intensities and local contrast

    def inputs(self, image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        contrast = local_contrast(image)
        return torch.cat([image, contrast], dim=1), None, contrast

    def head(self, k: int, features: int, width: int, checkpointing: bool) -> nn.Module:
        return GuidedHead(self.spatial_dims, k, features, width, checkpointing, fields=3 if k == 0 else 2)

    def hints(
        self, k: int, z1: Tensor, z2: Tensor, d: HalfWayFields, image1: Placed, image2: Placed, stiffness: Tensor | None
    ) -> Hints:
        hints = no_hints()
        hints.fields.append(feature_hint(z1, z2))
        hints.fields.append(smoothing_hint(d.d1, d.d2, k, z1))
        if k == 0:
            hints.fields.append(image_hint(moved(image1, self.cell), moved(image2, self.cell), self.cell))
        return hints


class Searching(Guidance):
    """Each head searches within its ``radii``, and is told the stiffness. Masks and edges go into the encoder."""

    def __init__(self, spatial_dims: int, cell: int, radii: Sequence[int]) -> None:
        super().__init__(spatial_dims, cell)
        self.radii = list(radii)
        self.groups = GROUPS

    def input_channels(self, in_channels: int) -> tuple[int, int]:
        on_voxels = 2 * in_channels + 1  # intensities, local contrast, and the mask
        return on_voxels, in_channels * edge_channels(self.spatial_dims)

    def inputs(self, image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        weights = torch.ones_like(image[:, :1]) if mask is None else mask
        contrast = local_contrast(image, weights=weights)
        on_voxels = torch.cat([weights * (2 * image - 1), contrast, weights - 1], dim=1)
        return on_voxels, edge_directions(image, weights, self.cell), contrast

    def summary_channels(self, k: int, classes: int) -> int:
        """A search tells more cells apart with more features."""
        return summary_width(classes) * (2 if self.radii[k] else 1)

    def head(self, k: int, features: int, width: int, checkpointing: bool) -> nn.Module:
        fields, scalars = (3, 2) if k == 0 else (1, 1)
        return SearchingHead(self.spatial_dims, k, features, width, self.radii[k], fields, scalars, checkpointing)

    def hints(
        self, k: int, z1: Tensor, z2: Tensor, d: HalfWayFields, image1: Placed, image2: Placed, stiffness: Tensor | None
    ) -> Hints:
        hints = Hints([smoothing_hint(d.d1, d.d2, k, z1)], [stiffness_hint(stiffness, z1)])
        if k > 0:
            return hints
        of_images = multimodal_hints(moved(image1, self.cell), moved(image2, self.cell), self.cell)
        return Hints(hints.fields + of_images.fields, hints.scalars + of_images.scalars)
