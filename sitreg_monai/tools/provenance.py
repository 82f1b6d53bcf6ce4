"""Whether a stored result of ours is that of the pair which it is about to be scored for."""

from pathlib import Path

from ..errors import InputError, warn
from ..geometry.fields import DenseMap
from ..io.files import read_json_object, settings_digest
from ..io.images import image_digest, read_image
from ..io.images.header import Header
from ..io.subjects import Pair
from ..io.transforms.npz import FILE_NAME
from ..runs.claims import is_intact
from .results import RECORD
from .scores import image_correlation


def scans_digest(pair: Pair) -> str:
    return settings_digest([image_digest(pair.fixed.image), image_digest(pair.moving.image)])


def check_belongs(folder: Path, pair: Pair, forward: DenseMap, fixed: Header, moving: Header) -> None:
    """Other tools' results say nothing of their scans, and pass."""
    record = read_json_object(folder / RECORD)
    if record.keys() == {"fingerprint"}:
        raise InputError(f"{folder}: is unfinished, since its run was stopped; register this pair again")
    if not {"fixed", "moving", "correlation", "files"} <= record.keys():
        return
    if record.get("scans") == scans_digest(pair) and is_intact(folder, FILE_NAME, record):
        return
    # The same scans may have been saved anew, or the result may be one that recorded no digests.
    if _reproduces(record["correlation"], forward, fixed, moving):
        return
    doubt = f"was made from {record['fixed']} and {record['moving']}, and does not fit {fixed.name} and {moving.name}"
    if "scans" not in record and _is_named(record["fixed"], fixed) and _is_named(record["moving"], moving):
        warn(str(folder), f"{doubt} as they are now; unless a workflow transformed them, register them again")
        return
    raise InputError(
        f"{folder}: {doubt} as they are now. If a scan has changed, register it again. If the list was reordered, "
        "give it an 'id' column with the names of the folders"
    )


def _reproduces(correlation: float | None, forward: DenseMap, *headers: Header) -> bool:
    fixed, moving = (read_image(header).finite() for header in headers)
    found = image_correlation(fixed, forward.resample(moving, fill=moving.background))
    return correlation is not None and abs(found - correlation) < 1e-5


def _is_named(recorded: str, header: Header) -> bool:
    """Whether one path ends in the other, as when they count from different folders."""
    ends = (reversed(Path(name).parts) for name in (recorded, header.name))
    return all(first == second for first, second in zip(*ends, strict=False))
