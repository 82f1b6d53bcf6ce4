"""The labels of two scans, numbered alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ...errors import InputError, warn
from ...geometry.segments import Patch, in_layers
from ...geometry.volume import Volume
from ..files import PathLike, split_choice
from . import ImageSource, open_as_stored, patches_of, read_labels
from .arrays import on_grid
from .dicom import is_dicom
from .header import Header
from .structures import as_label_map, name_key, structures_in


@dataclass(frozen=True)
class LabelPair:
    """Where structures overlap, ``fixed`` and ``moving`` show the smaller one, and ``layers`` hold each one whole."""

    fixed: Volume | None = None
    moving: Volume | None = None
    names: Mapping[int, str] = field(default_factory=dict)
    layers: Sequence[tuple[Volume, Volume]] = ()


def has_structures(path: PathLike | None) -> bool:
    """Whether it is a DICOM structure set or segmentation."""
    return path is not None and is_dicom(split_choice(path)[0]) and structures_in(open_as_stored(path)) is not None


def read_label_pair(sources: Sequence[ImageSource | None], images: Sequence[Header]) -> LabelPair:
    """The fixed scan's come first. Named structures are matched by their names, and take the fixed file's numbers."""
    headers = [
        None if source is None else open_as_stored(on_grid(source, image.grid, "label map"), "label map")
        for source, image in zip(sources, images, strict=True)
    ]
    fixed, moving = headers
    if not (fixed and moving and _are_named_alike(fixed, moving)):
        maps = [
            None if header is None else read_labels(header, image)
            for header, image in zip(headers, images, strict=True)
        ]
        named = next((header.label_names for header in headers if header and header.label_names), {})
        return LabelPair(maps[0], maps[1], named)

    names = fixed.label_names
    numbers = {name_key(name): number for number, name in reversed(names.items())}
    for name in moving.label_names.values():
        if name_key(name) not in numbers:
            numbers[name_key(name)] = max(names, default=0) + 1
            names[numbers[name_key(name)]] = name
    patches = [
        [x._replace(number=numbers[name_key(header.label_names[x.number])]) for x in patches_of(header, image)]
        for header, image in zip((fixed, moving), images, strict=True)
    ]
    if alone := {patch.number for patch in patches[0]} ^ {patch.number for patch in patches[1]}:
        listing = ", ".join(names[number] for number in sorted(alone))
        warn(f"{fixed.name} and {moving.name}", f"only one has these structures, which are not compared: {listing}")

    def drawn(numbers: set[int]) -> tuple[Volume, Volume]:
        kept: list[list[Patch]] = [[patch for patch in own if patch.number in numbers] for own in patches]
        return as_label_map(kept[0], images[0].grid, fixed.name), as_label_map(kept[1], images[1].grid, moving.name)

    layers = in_layers(*patches)
    return LabelPair(*drawn(set(names)), names, [drawn(layer) for layer in layers] if len(layers) > 1 else ())


def _are_named_alike(fixed: Header, moving: Header) -> bool:
    """DICOM's numbers mean nothing. 3D Slicer's still hold, unless two files share a name that has different ones."""
    if structures_in(fixed) or structures_in(moving):
        return bool(fixed.label_names and moving.label_names)
    return _clash(fixed, moving) is not None


def check_numbering(label_maps: Iterable[PathLike | None]) -> None:
    """Refuse files that are to go by their own numbers, but give one structure different ones."""
    named: list[Header] = []
    for path in dict.fromkeys(filter(None, label_maps)):
        if has_structures(path) or str(path).lower().endswith(".seg.nrrd"):
            header = open_as_stored(path)
            for other in named:
                if name := _clash(header, other):
                    raise InputError(
                        f"{header.name}: gives {name!r} another number than {other.name} does, and here structures go "
                        "by their numbers. Number them alike"
                    )
            named += [header] * all(header.label_names != other.label_names for other in named)


def _clash(first: Header, second: Header) -> str | None:
    """A name that both files have, under different numbers."""
    numbers = {name_key(name): number for number, name in reversed(second.label_names.items())}
    differing = (
        name
        for number, name in first.label_names.items()
        if name and name_key(name) in numbers and name_key(second.label_names.get(number, "")) != name_key(name)
    )
    return next(differing, None)
