"""The pictures of one registration."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..geometry.fields import DenseMap
from ..geometry.volume import Volume
from ..ops import sample
from .planes import ShownPlane, planes_through
from .privacy import only_within, shown_regions

_FIXED_OUTLINE = (255, 214, 0)
_MOVING_OUTLINE = (0, 200, 255)
_GRID_LINE = (255, 170, 60)
_GRID_CELLS = 24
_OVERVIEW = ("Fixed", "Overlay before", "Overlay after", "Deformed grid")


class Film(NamedTuple):
    frames: list[Image.Image]

    @property
    def width(self) -> int:
        return self.frames[0].width


class Panel(NamedTuple):
    plane: ShownPlane
    pictures: dict[str, Any]  # each a picture or a film


@dataclass(frozen=True)
class Scene:
    """A registration with its images and any label maps. ``region`` is what may be shown of the fixed world."""

    forward: DenseMap
    fixed: Volume
    moving: Volume
    fixed_label: Volume | None = None
    moving_label: Volume | None = None
    region: Volume | None = None

    @classmethod
    def of(
        cls,
        forward: DenseMap,
        inverse: DenseMap,
        images: tuple[Volume, Volume],
        labels: tuple[Volume | None, Volume | None],
        masks: tuple[Volume | None, Volume | None],
    ) -> "Scene":
        """Without what lies well outside the ``masks``. Each pair is the fixed scan's and the moving scan's."""
        regions = shown_regions(masks, forward, inverse)
        fixed, moving = (only_within(region, image) for region, image in zip(regions, images, strict=True))
        fixed_label, moving_label = (x and only_within(region, x, 0) for region, x in zip(regions, labels, strict=True))
        return cls(forward, fixed, moving, fixed_label, moving_label, regions[0])

    @property
    def starts_apart(self) -> bool:
        """Whether the headers place the scans so far apart that "before" has to bring their centres together."""
        offset = self.moving.grid.to_voxels(self.fixed.grid.centre) / self.moving.grid.shape - 0.5
        return bool(np.abs(offset).max() > 0.25)

    def views(self) -> list[Panel]:
        windows = (window_of(self.fixed), window_of(self.moving))
        middle = middle_of(self.fixed, self.fixed_label)
        return [Panel(plane, self._pictures(plane, windows)) for plane in planes_through(self.fixed.grid, middle)]

    def _pictures(self, plane: ShownPlane, windows: tuple[tuple[float, float], ...]) -> dict[str, Image.Image]:
        size = plane.points.shape[:2]
        here = plane.in_voxels(self.fixed.grid)
        shift = self.moving.grid.centre - self.fixed.grid.centre if self.starts_apart else 0.0
        there = {"before": plane.in_voxels(self.moving.grid, shift), "after": self._reached(here)}

        def outline(labels: Volume | None, points: Tensor) -> np.ndarray:
            return edges_of(labels.at(points, nearest=True).reshape(size)) if labels else np.zeros(size, bool)

        fixed = grey_at(self.fixed, here, windows[0]).reshape(size)
        fixed_outline = outline(self.fixed_label, here)
        moving = {when: grey_at(self.moving, points, windows[1]).reshape(size) for when, points in there.items()}
        pictures = {"Fixed": drawn(fixed, (fixed_outline, _FIXED_OUTLINE))}
        for when, points in there.items():
            outlines = (fixed_outline, _FIXED_OUTLINE), (outline(self.moving_label, points), _MOVING_OUTLINE)
            pictures[f"Moving {when}"] = drawn(moving[when], *outlines)
        for when, grey in moving.items():
            pictures[f"Overlay {when}"] = Image.fromarray(np.stack([fixed, grey, fixed], axis=-1))
        reached = self.moving.grid.to_world(there["after"][0].movedim(0, -1).numpy()).reshape(plane.points.shape)
        cells = np.floor(reached @ plane.axes / self.fixed.grid.extent.max() * _GRID_CELLS)
        pictures["Deformed grid"] = drawn(
            moving["after"] // 2, (edges_of(cells[..., 0]) | edges_of(cells[..., 1]), _GRID_LINE)
        )
        return pictures

    def _reached(self, points: Tensor) -> Tensor:
        return sample(self.forward.points, points)


def overview(view: Panel) -> Image.Image:
    return captioned({title: view.pictures[title] for title in _OVERVIEW})


def captioned(pictures: dict[str, Image.Image]) -> Image.Image:
    """Pictures of one size, side by side under their titles."""
    width, height = next(iter(pictures.values())).size
    caption = 24
    pitch = max(width, 130) + 4
    sheet = Image.new("RGB", (len(pictures) * pitch - 4, height + caption))
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(15)
    for column, (title, picture) in enumerate(pictures.items()):
        sheet.paste(picture, (column * pitch, caption))
        pen.text((column * pitch + 4, 3), title, font=font)
    return sheet


def middle_of(image: Volume, labels: Volume | None) -> np.ndarray:
    """The RAS centre of the labels, or without them of the foreground."""
    step = 1 + min(image.grid.shape) // 100
    values = (labels or image).values[(slice(None, None, step),) * image.grid.ndim]
    foreground = np.argwhere(values != 0 if labels else values > window_of(image)[0])
    return image.grid.to_world(np.round(step * foreground.mean(axis=0))) if len(foreground) else image.grid.centre


def window_of(volume: Volume) -> tuple[float, float]:
    values = volume.values.ravel()[:: volume.values.size // 200_000 + 1]
    least = float(values.min())
    above = values[values > least]
    if not above.size:
        return 0.0, 1.0
    low, high = np.percentile(above, [2, 99.5])
    # A negative least value may be a CT's padding, which would wash out the picture.
    return low if least < 0 and low < high else least, high


def grey_at(volume: Volume, points: Tensor, window: tuple[float, float]) -> np.ndarray:
    share = ((volume.at(points, fill=window[0]) - window[0]) / (window[1] - window[0])).clip(0, 1)
    return (255 * share).astype(np.uint8)


def edges_of(regions: np.ndarray) -> np.ndarray:
    edges = np.zeros(regions.shape, bool)
    edges[1:] |= regions[1:] != regions[:-1]
    edges[:, 1:] |= regions[:, 1:] != regions[:, :-1]
    return edges


def drawn(grey: np.ndarray, *lines: tuple[np.ndarray, tuple[int, int, int]]) -> Image.Image:
    colours = np.repeat(grey[..., None], 3, axis=-1)
    for where, colour in lines:
        colours[where] = 0.25 * colours[where] + 0.75 * np.array(colour)
    return Image.fromarray(colours)
