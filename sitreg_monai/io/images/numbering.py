"""Label maps that are stored as channels or as colours, turned into numbers."""

import numpy as np

from ...errors import InputError
from ...geometry.volume import Volume
from .header import Header


def in_numbered_channels(masks: Volume) -> Volume:
    """From a mask for each structure. Where two overlap, the smaller one shows."""
    values = np.nan_to_num(masks.values)
    if values.min() < 0 or (values.max() > 1 and not np.isin(values, (0, 255)).all()):
        raise InputError(
            f"{masks.name}: is a time series or has several channels ({masks.channels}), and they are not a mask for "
            "each structure; choose one volume, as with #0 after the file's name"
        )
    inside = values > 0.5
    has_background = bool((inside.sum(axis=-1) == 1).mean() > 0.99)
    first = 0 if has_background else 1
    labels = np.zeros(masks.grid.shape, np.min_scalar_type(masks.channels))
    sizes = inside.reshape(-1, masks.channels).sum(axis=0)
    for channel in np.argsort(-sizes, kind="stable"):
        labels[inside[..., channel]] = first + channel
    return Volume(labels, masks.grid, masks.name)


def in_numbered_colours(header: Header) -> Header:
    """Two colours may be equally bright, so each is a label: 65536·red + 256·green + blue. Greys stay as they are."""

    def load() -> np.ndarray:
        colours = header.load().reshape(*header.grid.shape, -1)[..., :3]
        if colours.shape[-1] < 3 or (colours == colours[..., :1]).all():
            return colours[..., 0]
        return colours.astype(np.int64) @ (256**colours.itemsize) ** np.array([2, 1, 0])

    return Header(header.name, header.grid, load)
