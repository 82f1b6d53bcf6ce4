"""Wavefront OBJ, line by line. VTK would give each face vertices of its own, and lose groups and materials."""

from pathlib import Path

import numpy as np

from ..files import reading, replacing
from .motion import Motion, space_note, stated_space


def move_obj(source: Path, output: Path, motion: Motion, space: str | None) -> str:
    """Returns the space that the mesh was taken to be in."""
    with reading(source, "a mesh"):
        space = stated_space(source) or space or "lps"
        lines = (
            source.read_bytes().replace(b"\r", b"").replace(b"\\\n", b" ").removeprefix(b"\xef\xbb\xbf").splitlines()
        )
        words = [line.partition(b"#")[0].split() or [b""] for line in lines]
        vertices, normals = (
            np.array([x[1:4] for x in words if x[0] == key], float).reshape(-1, 3) for key in (b"v", b"vn")
        )
        faces = _faces(words, len(vertices), len(normals))
    motion = motion.in_space(space)
    moved = iter(motion.move(vertices).tolist())
    order = -1 if motion.mirrors(vertices) else 1
    # A normal that several vertices share may turn differently at each.
    uses = list(dict.fromkeys((vertex, normal) for face in faces for vertex, _, normal in face if normal is not None))
    numbers: dict[tuple, bytes] = {use: b"%d" % number for number, use in enumerate(uses, 1)}
    new_normals = [b"vn %.7g %.7g %.7g" % tuple(x) for x in _turned(uses, vertices, normals, motion)]
    remaining = iter(faces)
    written = [f"# {space_note(space)}".encode(), *new_normals]
    for line, (key, *rest) in zip(lines, words, strict=True):
        if key == b"v":
            written.append(b" ".join([b"v %.9g %.9g %.9g" % tuple(next(moved)), *rest[3:]]))
        elif key == b"f":
            corners = (
                b"/".join([b"%d" % (v + 1), t, numbers.get((v, n), b"")]).rstrip(b"/") for v, t, n in next(remaining)
            )
            written.append(b" ".join([b"f", *list(corners)[::order]]))
        elif key != b"vn":
            written.append(line)
    with replacing(output) as scratch:
        scratch.write_bytes(b"\n".join(written) + b"\n")
    return space


def _faces(words: list[list[bytes]], vertices: int, normals: int) -> list[list[tuple[int, bytes, int | None]]]:
    """For each corner its vertex, its texture as it is written, and its normal. Negative numbers count backwards."""
    seen = {b"v": 0, b"vn": 0}
    faces = []

    def index(text: bytes, key: bytes, count: int) -> int:
        place = int(text) - 1 if int(text) > 0 else seen[key] + int(text)
        if not 0 <= place < count:
            raise ValueError("it is truncated or damaged: a face names a vertex or a normal that it lacks")
        return place

    for key, *corners in words:
        if key in seen:
            seen[key] += 1
        elif key == b"f":
            if len(corners) < 3:
                raise ValueError("it is truncated or damaged: a face has fewer than three corners")
            parts = ([*corner.split(b"/"), b"", b""] for corner in corners)
            faces.append(
                [(index(v, b"v", vertices), t, index(n, b"vn", normals) if n else None) for v, t, n, *_ in parts]
            )
    if not vertices:
        raise ValueError("it has no vertices")
    return faces


def _turned(uses: list[tuple[int, int]], vertices: np.ndarray, normals: np.ndarray, motion: Motion) -> np.ndarray:
    if not uses:
        return np.empty((0, 3))
    places, kinds = np.transpose(uses)
    turned = np.einsum("nji,nj->ni", np.linalg.pinv(motion.jacobians(vertices))[places], normals[kinds])
    return turned / np.linalg.norm(turned, axis=1, keepdims=True).clip(min=1e-30)
