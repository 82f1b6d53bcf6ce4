"""The folder of a motion correction, which holds a transform for each volume."""

from pathlib import Path

from ...errors import InputError
from ..files import PathLike, read_json_object

RECORD = "motion.json"
FORMAT = "sitreg-motion"
VERSION = 1


def transform_name(index: int, ending: str = ".npz") -> str:
    return f"transforms/{index:04}{ending}"


def transforms_by_volume(path: PathLike) -> list[Path]:
    """Their files. There are none for any other kind of transform."""
    if not Path(path, RECORD).is_file() or not Path(path, "transforms").is_dir():
        return []
    record = read_json_object(Path(path, RECORD))
    if record.get("format") != FORMAT:
        raise InputError(f"{path}: is unfinished or damaged; correct the series again")
    if record["version"] > VERSION:
        raise InputError(f"{path}: has format version {record['version']}; this release reads up to {VERSION}")
    return [Path(path, transform_name(index)) for index in range(record["volumes"])]
