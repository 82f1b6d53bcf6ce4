"""Images and doses on the grid of a DICOM scan."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

from ....errors import InputError, warn
from ....geometry.volume import Volume
from .derived import DESCRIPTION, decimals, derived_object, image_plane, item, save
from .stack import Stack

_OWN_KINDS = (uid.CTImageStorage, uid.MRImageStorage, uid.PositronEmissionTomographyImageStorage)
_ACQUISITION_GROUPS = (0x0018, 0x0054)
_ALSO_KEPT = (
    *("AcquisitionDate", "AcquisitionTime", "AcquisitionNumber", "SeriesDate", "SeriesTime", "CorrectedImage"),
    *("WindowCenter", "WindowWidth", "RescaleType", "PatientWeight", "PatientSize", "LossyImageCompression"),
    "Laterality",
)
_OF_THE_OLD_GRID = (
    *("SliceThickness", "SpacingBetweenSlices", "ReconstructionDiameter", "GantryDetectorTilt", "AcquisitionMatrix"),
    *("InPlanePhaseEncodingDirection", "DiffusionGradientOrientation", "DiffusionGradientDirectionSequence"),
    *("DataCollectionCenterPatient", "ReconstructionTargetCenterPatient", "DeviceSerialNumber", "SoftwareVersions"),
)
_OF_A_DOSE = ("DoseUnits", "DoseType", "DoseSummationType", "ReferencedRTPlanSequence", "TissueHeterogeneityCorrection")


def slice_names(reference: Stack) -> list[str]:
    return [f"IM{number:05}.dcm" for number in range(1, reference.slices.grid.shape[2] + 1)]


def write_series(paths: list[Path], volume: Volume, reference: Stack, source: Stack | None, is_whole: bool) -> None:
    """A file for each slice. A CT, MR or PET ``source`` stays one, and whole numbers may stay so."""
    kind = source.tags.get("SOPClassUID") if source else None
    modality = source.tags.get("Modality", "OT") if source else "OT"
    series = derived_object(kind if kind in _OWN_KINDS else uid.SecondaryCaptureImageStorage, modality, reference)
    series.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if modality == "CT" else "OTHER"]
    if source and kind in _OWN_KINDS:
        series.update(_acquisition(source.tags))
    else:
        series.update({"ConversionType": "WSD", "PatientOrientation": "", "RescaleType": "US"})
    series.update({"PatientPosition": reference.tags.get("PatientPosition", ""), "DerivationDescription": DESCRIPTION})
    if not series.get("BodyPartExamined"):
        series.setdefault("Laterality", "")
    if modality == "CT" and kind in _OWN_KINDS:
        series.setdefault("AcquisitionNumber", "")
    if modality == "PT":
        series.update({"ImageType": ["DERIVED", "PRIMARY"], "NumberOfSlices": len(paths)})
        del series.PatientPosition
    pixels, slope = _stored(volume, 16, is_whole)
    series.update({"RescaleSlope": slope, "RescaleIntercept": 0})
    for index, path in enumerate(paths):
        tags = copy.deepcopy(series)
        tags.update(image_plane(reference, index) | {"InstanceNumber": index + 1})
        tags.update({"ImageIndex": index + 1} if modality == "PT" else {})
        tags.set_pixel_data(pixels[index], "MONOCHROME2", 16, generate_instance_uid=False)
        tags.SOPInstanceUID = uid.generate_uid(None)
        save(path, tags)


def write_dose(path: Path, volume: Volume, reference: Stack, source: Stack) -> None:
    """It still names the plan that it was computed for."""
    grid = reference.slices.grid
    if grid.is_sheared:
        raise InputError(f"{reference.files[0].path.parent}: has tilted slices, on which a DICOM dose cannot lie")
    tags = derived_object(uid.RTDoseStorage, "RTDOSE", reference)
    tags.update({name: copy.deepcopy(source.tags[name].value) for name in _OF_A_DOSE if name in source.tags})
    tags.update(image_plane(reference, 0) | {"DoseComment": DESCRIPTION, "OperatorsName": ""})
    pixels, tags.DoseGridScaling = _stored(volume, 32, False)
    tags.update({"Rows": grid.shape[1], "Columns": grid.shape[0], "NumberOfFrames": grid.shape[2]})
    tags.update({"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "FrameIncrementPointer": 0x3004000C})
    tags.update({"BitsAllocated": 32, "BitsStored": 32, "HighBit": 31, "PixelRepresentation": int(pixels.min() < 0)})
    tags.GridFrameOffsetVector = decimals(np.arange(grid.shape[2]) * grid.spacing[2])
    tags.PixelData = pixels.tobytes()
    save(path, tags)


def _acquisition(source: Any) -> Any:
    """How the scan was taken, which a PET's uptake values and a CT's calibration depend on."""
    kept = item()
    for element in source:
        is_acquisition = element.tag.group in _ACQUISITION_GROUPS and element.keyword not in _OF_THE_OLD_GRID
        if is_acquisition or element.keyword in _ALSO_KEPT:
            kept.add(copy.deepcopy(element))
    kept.remove_private_tags()
    return kept


def _stored(volume: Volume, bits: int, is_whole: bool) -> tuple[np.ndarray, str]:
    """``(slices, rows, columns)`` as integers, and the factor that gives the values back."""
    values = volume.values.reshape((*volume.grid.stored_shape, 1)[:3]).T
    if not np.isfinite(values).all():
        warn(volume.name, "has values that are not finite, which DICOM cannot hold; they become 0")
        values = np.nan_to_num(values, posinf=0, neginf=0)
    kind = np.dtype(f"<{'i' if values.min() < 0 else 'u'}{bits // 8}")
    largest = float(np.abs(values, dtype=np.float64).max())
    limit = min(np.iinfo(kind).max, 2**30)
    (slope,) = decimals(1 if not largest or (is_whole and largest <= limit) else largest / (limit - 1))
    return np.ascontiguousarray(np.round(values / np.float32(slope)), kind), slope
