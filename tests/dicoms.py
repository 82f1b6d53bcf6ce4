"""DICOM files for tests, written with pydicom alone."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

LPS = np.array([-1, -1, 1])


def item(**tags):
    data = pydicom.Dataset()
    data.update(tags)
    return data


def numbers(values):
    return [f"{x:.9g}" for x in np.ravel(values)]


def write_scan(folder, grid, values=None, heights=None, **more):
    """A CT whose files are in no order. Returns the tags that its files share."""
    Path(folder).mkdir(exist_ok=True)
    values = np.zeros(grid.shape) if values is None else values
    shared = {name: uid.generate_uid() for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")}
    shared |= {"SOPClassUID": uid.CTImageStorage, "Modality": "CT", "PatientID": str(folder), "KVP": 120}
    shared |= {"SpecificCharacterSet": "ISO_IR 100", "PatientName": f"Müller^{folder}", "SliceThickness": 1}
    shared |= {
        "ImageOrientationPatient": numbers(grid.direction.T[:2] * LPS),
        "PixelSpacing": numbers(grid.spacing[1::-1]),
    }
    shared |= {"RescaleSlope": 1, "RescaleIntercept": -1000} | more
    heights = range(grid.shape[2]) if heights is None else heights
    for name, (index, height) in zip(
        np.random.default_rng(0).permutation(len(heights)), enumerate(heights), strict=True
    ):
        data = item(**shared, ImagePositionPatient=numbers(grid.to_world([0, 0, height]) * LPS))
        data.set_pixel_data(np.ascontiguousarray(values[:, :, index].T.round() + 1000, "u2"), "MONOCHROME2", 16)
        data.save_as(Path(folder, f"{data.Modality}{data.SeriesInstanceUID[-4:]}_{name}"), enforce_file_format=True)
    return shared


def write_structures(path, structures, frame="1.2.3"):
    """``structures`` maps ``(number, name)`` to contours in RAS. One of a single point is a marker."""
    data = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTSTRUCT")
    data.SpecificCharacterSet = "ISO_IR 100"
    data.StructureSetROISequence = [
        item(ROINumber=n, ROIName=x, ReferencedFrameOfReferenceUID=frame) for n, x in structures
    ]
    data.ROIContourSequence = [
        item(
            ReferencedROINumber=number,
            ROIDisplayColor=[number, 20, 30],
            ContourSequence=[
                item(
                    ContourGeometricType="CLOSED_PLANAR" if len(points) > 1 else "POINT",
                    NumberOfContourPoints=len(points),
                    ContourData=numbers(np.multiply(points, LPS)),
                )
                for points in contours
            ],
        )
        for (number, _), contours in reversed(structures.items())
    ]
    data.RTROIObservationsSequence = [item(ReferencedROINumber=n, RTROIInterpretedType="ORGAN") for n, _ in structures]
    data.save_as(path, implicit_vr=True, enforce_file_format=True)
    return path


def circles(grid, centre, radius, slices):
    """In millimetres within the slices of ``grid``, around the voxel ``centre``."""
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * radius / grid.spacing
    return [grid.to_world(ring + np.append(centre, height)) for height in slices]


def contours_by_name(path):
    """In RAS."""
    data = pydicom.dcmread(path)
    entries = {entry.ReferencedROINumber: entry.get("ContourSequence", []) for entry in data.ROIContourSequence}
    return {
        roi.ROIName: [np.reshape(np.array(x.ContourData, float), (-1, 3)) * LPS for x in entries[roi.ROINumber]]
        for roi in data.StructureSetROISequence
    }


def area(polygon):
    return np.linalg.norm(np.cross(polygon, np.roll(polygon, 1, axis=0)).sum(axis=0)) / 2
