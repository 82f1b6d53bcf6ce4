"""This package's file readers, for MONAI's ``LoadImage``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from monai.data import ImageReader
from monai.utils import MetaKeys, SpaceKeys, ensure_tuple

from ..io.files import PathLike, split_choice
from ..io.images import is_image, open_as_stored, read_image, read_indices
from ..io.images.meta_tensor import in_a_tensor_type


class ScanReader(ImageReader):
    """Reads what ``sitreg`` reads, in RAS millimetres, and refuses what it refuses. Several files become channels.

    MONAI's own readers ignore a NIfTI's length unit, straighten tilted DICOM slices, and accept a damaged gzip file.

    Args:
        labels: read a label map or a mask, of which a palette picture gives its indices and not its colours.

    Example:
        >>> from monai.transforms import LoadImaged
        >>> load = LoadImaged(["fixed", "moving"], reader=ScanReader(), ensure_channel_first=True)
    """

    def __init__(self, *, labels: bool = False) -> None:
        self.labels = labels

    def verify_suffix(self, filename: Sequence[PathLike] | PathLike) -> bool:
        """Whether ``filename``, or each of several, is a folder or has the extension of a known format."""
        return all(split_choice(name)[0].is_dir() or is_image(Path(name)) for name in ensure_tuple(filename))

    def read(self, data: Sequence[PathLike] | PathLike, **kwargs: Any) -> tuple[PathLike, ...]:
        """Only names the files of ``data``: if this step raised, ``LoadImage`` would silently try other readers."""
        return ensure_tuple(data)

    def get_data(self, img: tuple[PathLike, ...]) -> tuple[np.ndarray, dict]:
        """The voxels and the metadata of ``img``, which is what :meth:`read` returned."""
        source = img if len(img) > 1 else img[0]
        header = open_as_stored(source)
        volume = read_indices(source) if self.labels else read_image(header)
        grid = volume.grid
        values = in_a_tensor_type(volume.values)
        values = values.reshape(grid.stored_shape + values.shape[grid.ndim :])
        meta: dict[str, Any] = {
            MetaKeys.AFFINE: grid.stored_affine.copy(),
            MetaKeys.ORIGINAL_AFFINE: grid.stored_affine.copy(),
            MetaKeys.SPATIAL_SHAPE: np.array(grid.stored_shape),
            MetaKeys.SPACE: SpaceKeys.RAS,
            MetaKeys.ORIGINAL_CHANNEL_DIM: float("nan") if volume.channels == 1 else -1,
        }
        if len(img) > 1:
            return np.moveaxis(values, -1, 0), meta | {MetaKeys.ORIGINAL_CHANNEL_DIM: 0}
        return values, meta | ({"mode": "RGB"} if header.kind == "colour" else {})
