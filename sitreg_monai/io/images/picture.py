"""PNG, JPEG and BMP files, placed as ITK places them: columns along L and rows along P, from the origin."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

from ...errors import warn
from ...geometry.volume import Volume
from ..files import final_name, replacing
from .header import Header, lps_grid

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_ORIENTATION = 274  # EXIF's tag
_AFTER_HEADER = 33  # bytes of a PNG


def open_picture(path: Path) -> Header:
    with Image.open(path) as picture:
        size = picture.size
        mode = picture.mode
        spacing = _spacing(path, picture)
        is_png = picture.format == "PNG"
        if getattr(picture, "n_frames", 1) > 1 and is_png:
            raise ValueError("it is an animation; extract one frame")
        if not is_png and picture.getexif().get(_ORIENTATION, 1) > 1:
            warn(str(path), "viewers show it turned or mirrored (EXIF); it is taken as it is stored, as in ITK")
        # Pillow would keep only the high byte of these.
        is_deep = is_png and mode in ("RGB", "RGBA") and ";16" in str(picture.tile[0][3])
    shown = {"1": "L", "LA": "L", "L": "L", "I": "I", "I;16": "I;16"}.get(mode, "RGB")

    def load(mode: str = shown) -> np.ndarray:
        with Image.open(path) as picture:
            picture.verify()
        if is_deep:
            import imagecodecs

            values = imagecodecs.png_decode(path.read_bytes())
            return values[..., [0, 1, 2] if values.shape[2] > 2 else [0, 0, 0]].swapaxes(0, 1)
        with Image.open(path) as picture:
            picture.info.pop("transparency", None)
            return np.array(picture.convert(mode)).swapaxes(0, 1)

    grid = lps_grid(size, (0, 0), np.diag(spacing), str(path))
    indices = (lambda: load("P")) if mode == "P" else None
    return Header(str(path), grid, load, *((3, "colour") if shown == "RGB" else (1, "channels")), as_labels=indices)


def write_picture(path: Path, volume: Volume) -> None:
    """Whole numbers keep their width of 8 or 16 bits."""
    values = volume.values.swapaxes(0, 1)
    suffix = path.suffix.lower()
    if volume.grid.ndim != 2 or (volume.channels > 1 and not volume.is_colour):
        raise ValueError("a picture holds one 2D image, in grey or in three colours; use TIFF or NIfTI")
    most = 65535 if suffix == ".png" else 255
    if not (values.min() >= 0 and values.max() <= most):
        raise ValueError(f"it holds only values from 0 to {most}; use TIFF or NIfTI")
    if values.dtype.kind == "f" and np.abs(values - values.round()).max() > 1e-3:
        if np.ptp(values) < 64:
            raise ValueError("it holds only whole numbers, which would lose these fractions; use TIFF or NIfTI")
        warn(final_name(path), "holds only whole numbers, so the values were rounded; TIFF and NIfTI keep fractions")
    is_wide = values.max() > 255 or (suffix == ".png" and values.dtype.kind in "iu" and values.itemsize == 2)
    pixels = np.ascontiguousarray(values.round(), np.uint16 if is_wide else np.uint8)
    warn_of_lost_placement(path, volume)
    with replacing(path) as scratch:
        scratch.write_bytes((_png if suffix == ".png" else _other)(path, pixels, volume.grid.spacing))


def warn_of_lost_placement(path: Path, volume: Volume) -> None:
    grid = volume.grid
    if not grid.matches(lps_grid(grid.shape, np.zeros(grid.ndim), np.diag(grid.spacing), str(path))):
        warn(
            final_name(path), "holds no origin or orientation, so it will not overlay the fixed image; NIfTI keeps them"
        )


def _spacing(path: Path, picture: Image.Image) -> np.ndarray:
    """ITK reads a PNG's physical scale and not its dpi, and Pillow the other way round."""
    if picture.format == "PNG":
        with path.open("rb") as file:
            file.seek(8)
            while (chunk := struct.unpack(">I4s", file.read(8)))[1] not in (b"sCAL", b"IDAT"):
                file.seek(chunk[0] + 4, io.SEEK_CUR)
            return np.array(file.read(chunk[0])[1:].split(b"\0")[:2] if chunk[1] == b"sCAL" else (1, 1), float)
    per_unit = np.array(picture.info.get("jfif_density", (0, 0)))
    unit = picture.info.get("jfif_unit")
    return (25.4 if unit == 1 else 10) / per_unit if unit in (1, 2) and per_unit.all() else np.ones(2)


def _png(_: Path, pixels: np.ndarray, spacing: np.ndarray) -> bytes:
    import imagecodecs

    content = bytes(imagecodecs.png_encode(pixels))
    scale = b"sCAL\1" + "\0".join(f"{x:.9g}" for x in spacing).encode()
    chunk = struct.pack(">I", len(scale) - 4) + scale + struct.pack(">I", zlib.crc32(scale))
    return content if np.allclose(spacing, 1) else content[:_AFTER_HEADER] + chunk + content[_AFTER_HEADER:]


def _other(path: Path, pixels: np.ndarray, spacing: np.ndarray) -> bytes:
    file = io.BytesIO()
    dpi = np.round(25.4 / spacing)
    is_jpeg = path.suffix.lower() != ".bmp"
    has_dpi = is_jpeg and dpi.max() < 2**16 and np.allclose(dpi * spacing, 25.4, rtol=1e-4)
    if is_jpeg:
        warn(str(path), "JPEG changes the values slightly; PNG keeps them")
    if not has_dpi and not np.allclose(spacing, 1):
        warn(final_name(path), "cannot hold this pixel size; PNG and TIFF can")
    settings = {"quality": 95, "subsampling": 0, "dpi": tuple(dpi * has_dpi)} if is_jpeg else {}
    Image.fromarray(pixels).save(file, "JPEG" if is_jpeg else "BMP", **settings)
    return file.getvalue()
