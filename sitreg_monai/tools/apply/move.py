"""What is the same for every kind of input: the way that it goes, and where it is written."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...geometry import Deformation, Grid
from ...io.images.header import Header
from ...runs.claims import Place
from ...runs.memory import check_fits
from ...runs.runner import Job
from ..chain import Chain

if TYPE_CHECKING:
    from ...io.images.dicom.stack import Stack


@dataclass
class Move(Job):
    """One call of :func:`sitreg_monai.apply_transforms`. Each kind of input has a subclass."""

    chain: Chain
    inverse: bool
    reference: Header | None
    output: Path
    max_memory: float | None

    def place(self) -> Place:
        return Place.of_file(self.output)

    @property
    def start(self) -> Grid | None:
        """The grid of the image that the input belongs to, if the transform records it."""
        return self.chain.links[-1].fixed if self.inverse else self.chain.links[0].moving

    @property
    def end(self) -> Grid | None:
        return self.chain.links[0].moving if self.inverse else self.chain.links[-1].fixed

    @property
    def writes_dicom(self) -> bool:
        if self.output.is_dir() or not self.output.suffix:
            from ...io.images.dicom.stack import stack_in

            return stack_in(self.reference) is not None
        return self.output.suffix.lower() == ".dcm"

    def pulling(self) -> Deformation:
        """From the output's world to the input's, which is how images are resampled."""
        return self.chain.deformation(backwards=self.inverse)

    def pushing(self) -> Deformation:
        """The way that points go."""
        return self.chain.deformation(backwards=not self.inverse)

    def pushed(self, points: np.ndarray, name: str) -> np.ndarray:
        """Where the RAS ``points`` of the file ``name`` go."""
        moved = self.pushing().map_points(points)
        if lost := np.count_nonzero(np.isnan(moved).any(axis=1)):
            raise InputError(f"{name}: {lost} of its points lie where the transform is not defined, or has no inverse")
        return moved

    def output_grid(self) -> Grid:
        if grid := self.reference.grid if self.reference else self.end:
            return grid
        path, side = (self.chain.paths[0], "moving") if self.inverse else (self.chain.paths[-1], "fixed")
        raise InputError(f"{path}: does not record the {side} image's grid; give that image as --reference")

    def turning(self) -> Iterator[Deformation]:
        """For each volume, the part of :meth:`pulling` that directions follow."""
        return self.chain.undistorted().deformations(self.inverse)

    def check_memory(self, name: str, array_bytes: float) -> None:
        remedy = "give a coarser or smaller image as --reference, or crop the input"
        check_fits(name, "moving it", array_bytes, self.max_memory, remedy)

    def dicom_reference(self) -> "Stack":
        from ...io.images.dicom.derived import stack_of

        return stack_of(self.reference, "--reference")

    def check_frames(self, source: Header) -> None:
        """DICOM names each scan's world, so a transform that is used the wrong way round can be told."""
        frames = self.chain.links[0].moving_frame, self.chain.links[-1].fixed_frame
        start, end = frames[::-1] if self.inverse else frames
        for header, own, other in ((source, start, end), (self.reference, end, start)):
            frame = header and header.grid.frame_of_reference
            if not header or not frame or not own or frame == own:
                continue
            if frame == other and header is source:
                remedy = "drop --inverse" if self.inverse else "pass --inverse to take it the other way"
                raise InputError(f"{header.name}: lies in the frame of reference where the transform ends; {remedy}")
            if frame == other:
                raise InputError(f"{header.name}: lies in the frame of reference where the transform starts, not ends")
            raise InputError(
                f"{header.name}: lies in a frame of reference that the transform was not made for. If it does share "
                "its scan's coordinates, `sitreg convert --to itk` gives a transform that names no frames"
            )
