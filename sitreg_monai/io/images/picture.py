"""PNG, JPEG and BMP files, placed as ITK places them: columns along L and rows along P, from the origin.

These formats have no place for an origin or an orientation, so ours carry theirs in a comment.
"""

import io
import json
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ...errors import warn
from ...geometry import Grid
from ...geometry.volume import Volume
from ..files import final_name, write_bytes
from .header import Header, lps_grid

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_ORIENTATION = 274  # EXIF's tag
_NOTE = "sitreg-monai, voxels to RAS: "
_AFTER_HEADER = 33  # bytes of a PNG


def open_picture(path: Path) -> Header:
    with Image.open(path) as picture:
        size = picture.size
        mode = picture.mode
        spacing = _spacing(path, picture)
        is_png = picture.format == "PNG"
        comment = picture.info.get("Comment") or picture.info.get("comment", b"").decode(errors="replace")
        palette = np.reshape(picture.getpalette() or [], (-1, 3)).astype(np.uint8) if mode == "P" else None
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

    grid = noted_grid(comment, size) or lps_grid(size, (0, 0), np.diag(spacing), str(path))
    if shown != "RGB":
        return Header(str(path), grid, load)
    indices = (lambda: load("P")) if mode == "P" else None
    return Header(str(path), grid, load, 3, "colour", as_labels=indices, palette=palette)


def write_picture(path: Path, volume: Volume, palette: np.ndarray | None = None) -> None:
    """Whole numbers keep their width of 8 or 16 bits. With a ``palette``, they are its indices."""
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
    write_bytes(path, (_png if suffix == ".png" else _other)(path, pixels, volume.grid, palette))


def placement_note(grid: Grid) -> str:
    """A comment that says where ``grid`` lies. It is empty if that is where any picture does."""
    if grid.matches(lps_grid(grid.shape, np.zeros(grid.ndim), np.diag(grid.spacing), "picture")):
        return ""
    return _note_of(grid)


def _note_of(grid: Grid) -> str:
    return _NOTE + json.dumps({"shape": grid.stored_shape, "affine": grid.stored_affine.tolist()})


def noted_grid(comment: str, size: Sequence[int]) -> Grid | None:
    """What a :func:`placement_note` says, unless the picture has another ``size`` by now."""
    if not comment.startswith(_NOTE):
        return None
    note = json.loads(comment.removeprefix(_NOTE))
    grid = Grid.from_3d(note["shape"], np.array(note["affine"]))
    return grid if grid.shape == tuple(size) else None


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


def _png(_: Path, pixels: np.ndarray, grid: Grid, palette: np.ndarray | None) -> bytes:
    import imagecodecs

    content = bytes(imagecodecs.png_encode(pixels)) if palette is None else _by_pillow(pixels, palette, "PNG")
    chunks = []
    if not np.allclose(grid.spacing, 1):
        chunks.append(b"sCAL\1" + "\0".join(f"{x:.9g}" for x in grid.spacing).encode())
    if note := placement_note(grid):
        chunks.append(b"tEXtComment\0" + note.encode())
    added = b"".join(struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks)
    return content[:_AFTER_HEADER] + added + content[_AFTER_HEADER:]


def _other(path: Path, pixels: np.ndarray, grid: Grid, palette: np.ndarray | None) -> bytes:
    dpi = np.round(25.4 / grid.spacing)
    has_dpi = dpi.max() < 2**16 and np.allclose(dpi * grid.spacing, 25.4, rtol=1e-4)
    note = placement_note(grid)
    if path.suffix.lower() == ".bmp":
        if note or not np.allclose(grid.spacing, 1):
            raise ValueError("BMP cannot hold its pixel size and place; use PNG or TIFF")
        return _by_pillow(pixels, palette, "BMP")
    warn(final_name(path), "JPEG changes the values slightly; PNG keeps them")
    if not has_dpi and not np.allclose(grid.spacing, 1):
        note = _note_of(grid)
    return _by_pillow(pixels, None, "JPEG", quality=95, subsampling=0, dpi=tuple(dpi * has_dpi), comment=note)


def _by_pillow(pixels: np.ndarray, palette: np.ndarray | None, kind: str, **settings: Any) -> bytes:
    picture = Image.fromarray(pixels)
    if palette is not None:
        picture.putpalette(palette.tobytes())
    file = io.BytesIO()
    picture.save(file, kind, **settings)
    return file.getvalue()
