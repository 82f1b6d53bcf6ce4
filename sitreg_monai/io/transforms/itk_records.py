"""The names and numbers in ITK's transform files: text, MATLAB's and HDF5. Loading ITK for them takes seconds."""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import replacing, write_bytes, write_text

TEXT_MARK = "#Insight Transform File"
TEXT_SUFFIXES = (".tfm", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5")
_HDF5_MARK = b"\x89HDF"
_NAME = re.compile(r"(\w+)_(?:double|float)_(\d)_(\d)")


class Record(NamedTuple):
    """One transform of the class ``kind`` in ``n`` dimensions. A file that is cut short may lack the numbers."""

    kind: str
    n: int
    parameters: np.ndarray | None
    fixed: np.ndarray | None

    @property
    def name(self) -> str:
        return f"{self.kind}_double_{self.n}_{self.n}"


def read_records(path: Path) -> list[Record]:
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise ValueError("it is empty")
    read = _from_hdf5 if start.startswith(_HDF5_MARK) else _from_matlab if b"\0" in start else _from_text
    return list(read(path))


def write_record(path: Path, record: Record) -> None:
    assert record.parameters is not None and record.fixed is not None  # noqa: PT018
    if path.suffix.lower() in TEXT_SUFFIXES:
        write_text_records(path, [record])
    elif path.suffix.lower() in HDF5_SUFFIXES:
        import h5py

        content = io.BytesIO()  # HDF5 crashes when the disk is full
        with h5py.File(content, "w") as file:
            group = file.create_group("TransformGroup/0")
            group.create_dataset("TransformType", data=[record.name], dtype=h5py.string_dtype("ascii"))
            group["TransformFixedParameters"] = record.fixed.astype(np.float64)
            group["TransformParameters"] = record.parameters.astype(np.float64)
        write_bytes(path, content.getbuffer())
    else:
        from scipy.io import savemat

        with replacing(path) as scratch, scratch.open("wb") as file:
            savemat(file, {record.name: record.parameters, "fixed": record.fixed}, format="4", oned_as="column")


def write_text_records(path: Path, records: Sequence[Record]) -> None:
    lines = [f"{TEXT_MARK} V1.0"]
    for index, record in enumerate(records):
        parameters, fixed = (" ".join(map(repr, np.asarray(numbers).tolist())) for numbers in record[2:])
        lines += [f"#Transform {index}", f"Transform: {record.name}"]
        lines += [f"Parameters: {parameters}", f"FixedParameters: {fixed}"]
    write_text(path, "\n".join(lines) + "\n")


def _record(name: str, parameters: np.ndarray | None, fixed: np.ndarray | None) -> Record:
    if not (parts := _NAME.fullmatch(name)):
        raise ValueError(f"{name!r} is not the name of an ITK transform")
    if parts[2] != parts[3] or parts[2] not in "23":
        raise ValueError(f"it holds a {parts[1]} from {parts[2]} to {parts[3]} dimensions; expected 2D or 3D")
    return Record(parts[1], int(parts[2]), parameters, fixed)


def _from_text(path: Path) -> Iterator[Record]:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    for block in re.split(r"(?m)^[ \t]*Transform:", text)[1:]:
        lines = (re.search(rf"(?m)^[ \t]*{key}:(.*)", block) for key in ("Parameters", "FixedParameters"))
        parameters, fixed = (None if line is None else np.array(line[1].split(), float) for line in lines)
        yield _record(block.partition("\n")[0].strip(), parameters, fixed)
    if re.search(r"Parameters:.* (?!0\Z)\S+\Z", text[-1000:]):
        raise ValueError("it ends without the line break that ITK writes, so it may be truncated; if not, add one")


def _from_matlab(path: Path) -> Iterator[Record]:
    from scipy.io import loadmat, whosmat

    try:
        with path.open("rb") as file:
            if file.read(6) == b"MATLAB":
                raise NotImplementedError
            names = [name for name, *_ in whosmat(file) if name != "fixed"]
            content = loadmat(file)
    except NotImplementedError:
        raise ValueError("it holds MATLAB's own variables, as SPM's files do; export it as a y_ field") from None
    except Exception as error:
        raise ValueError("it is truncated or damaged") from error
    for name in names:
        if name.startswith("Composite"):
            raise ValueError("ITK wrote a composite into it, which this format cannot hold; save it as .h5 or .tfm")
        yield _record(name, content[name].ravel(), content["fixed"].ravel() if "fixed" in content else None)


def _from_hdf5(path: Path) -> Iterator[Record]:
    import h5py

    with h5py.File(path) as file:
        groups = file.get("TransformGroup", {})
        if not all(key.isdigit() and "TransformType" in groups[key] for key in groups) or not len(groups):
            raise ValueError("it is an HDF5 file of another tool, such as X5 or model weights")
        for key in sorted(groups, key=int):
            # Older releases of ITK misspelt these names.
            datasets = {name.replace("Tranform", "Transform"): x[()] for name, x in groups[key].items()}
            name = np.ravel(datasets["TransformType"])[0].decode()
            yield _record(name, datasets.get("TransformParameters"), datasets.get("TransformFixedParameters"))
