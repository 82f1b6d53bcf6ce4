"""MetaImage files. ITK takes seconds to load, and only prints that voxels are damaged or that the disk is full."""

import math
import sys
import zlib
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import numpy as np

from ...geometry.directions import Directions
from ...geometry.volume import Volume
from ..files import write_bytes
from .header import Header, lps_grid, lps_placement
from .itk import first_axis_first, open_itk_file

_TYPES = MappingProxyType(
    {
        "CHAR": "i1",
        "UCHAR": "u1",
        "SHORT": "i2",
        "USHORT": "u2",
        "INT": "i4",
        "UINT": "u4",
        "LONG": "i4",
        "ULONG": "u4",
        "LONG_LONG": "i8",
        "ULONG_LONG": "u8",
        "FLOAT": "f4",
        "DOUBLE": "f8",
    }
)
_SYNONYMS = MappingProxyType(
    {
        "Position": "Offset",
        "Origin": "Offset",
        "Rotation": "TransformMatrix",
        "Orientation": "TransformMatrix",
        "ElementByteOrderMSB": "BinaryDataByteOrderMSB",
    }
)


def open_metaimage(path: Path) -> Header:
    fields, header_length = _fields(path)

    def numbers(name: str, default: object) -> np.ndarray:
        return np.array(fields[name].split() if name in fields else default, dtype=float)

    def is_set(name: str, default: str = "False") -> bool:
        return fields.get(name, default)[:1] in ("T", "t", "1")

    n = int(fields["NDims"])
    source = fields["ElementDataFile"]
    if not is_set("BinaryData", "True") or source.startswith("LIST") or "%" in source:
        return open_itk_file(path)
    size = tuple(map(int, fields["DimSize"].split()[:n]))
    components = int(fields.get("ElementNumberOfChannels", 1))
    spacing = numbers("ElementSpacing", numbers("ElementSize", np.ones(n)))[:n]
    axes = numbers("TransformMatrix", np.eye(n)).ravel()[: n * n].reshape(n, n).T * spacing
    kind = _TYPES[fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")]
    dtype = np.dtype(kind).newbyteorder(">" if is_set("BinaryDataByteOrderMSB") else "<")

    def load() -> np.ndarray:
        is_local = source.upper() == "LOCAL"
        skipped = int(fields.get("HeaderSize", 0))
        content = (path if is_local else path.parent / source).read_bytes()
        content = content[skipped if skipped > 0 else header_length * is_local :]
        length = math.prod(size) * components * dtype.itemsize
        try:
            content = zlib.decompress(content, wbits=47) if is_set("CompressedData") else content
        except zlib.error as error:
            raise ValueError("it is truncated or damaged") from error
        if len(content) < length:
            raise ValueError("it is truncated")
        return first_axis_first(
            np.frombuffer(bytearray(content[-length:] if skipped < 0 else content[:length]), dtype), size
        )

    grid = lps_grid(size, numbers("Offset", np.zeros(n))[:n], axes, str(path))
    header = Header(str(path), grid, load, components * math.prod(size[3:]), "series")
    if kind[0] == "f" and n <= 3:
        layout = "vectors" if components <= 3 else "upper"
        return replace(header, directions=Directions.if_possible(layout, components, "lps", grid))
    return replace(header, time_step=float(spacing[3]) if n == 4 else None)


def write_metaimage(path: Path, volume: Volume) -> None:
    values = volume.values.astype(np.float32) if volume.values.dtype == np.float16 else volume.values
    shape = volume.grid.stored_shape
    origin, steps = lps_placement(volume.grid)
    spacing = np.linalg.norm(steps, axis=1)
    voxels = zlib.compress(np.moveaxis(values.reshape(*shape, -1), -1, 0).tobytes("F"), 1)
    fields = {
        "ObjectType": "Image",
        "NDims": len(shape),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": sys.byteorder == "big",
        "CompressedData": True,
        "CompressedDataSize": len(voxels),
        "TransformMatrix": steps / spacing[:, None],
        "Offset": origin,
        "ElementSpacing": spacing,
        "DimSize": shape,
        "ElementNumberOfChannels": volume.channels,
        "ElementType": next(f"MET_{name}" for name, kind in _TYPES.items() if kind == values.dtype),
        "ElementDataFile": "LOCAL",
    }
    lines = [f"{name} = {' '.join(map(str, np.ravel(value).tolist()))}\n" for name, value in fields.items()]
    write_bytes(path, "".join(lines).encode() + voxels)


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """The header's fields, and its length in bytes."""
    fields: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in fields:
            if not (line := file.readline(1 << 16)):
                raise ValueError("it is truncated, or has no MetaImage header")
            name, _, value = (part.strip() for part in line.decode(errors="surrogateescape").partition("="))
            fields[_SYNONYMS.get(name, name)] = value
        return fields, file.tell()
