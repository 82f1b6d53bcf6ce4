"""Images and doses on the grid of a DICOM scan."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom import uid

from ....errors import InputError
from ....geometry.volume import Volume
from .acquisition import add_acquisition
from .derived import DESCRIPTION, allowed, decimals, derived_object, image_plane, save, would_identify
from .frames import philips_factors
from .stack import Stack

_OWN_KINDS = (uid.CTImageStorage, uid.MRImageStorage, uid.PositronEmissionTomographyImageStorage)
_OF_A_DOSE = ("DoseUnits", "DoseType", "DoseSummationType", "ReferencedRTPlanSequence", "TissueHeterogeneityCorrection")


def slice_names(reference: Stack) -> list[str]:
    return [f"IM{number:05}.dcm" for number in range(1, reference.slices.grid.shape[2] + 1)]


def write_series(paths: list[Path], volume: Volume, reference: Stack, source: Stack | None, is_whole: bool) -> None:
    """A file for each slice. A CT, MR or PET ``source`` stays one, and whole numbers may stay so."""
    kind = source.tags.get("SOPClassUID") if source else None
    modality = source.tags.get("Modality", "OT") if source else "OT"
    series = derived_object(kind if kind in _OWN_KINDS else uid.SecondaryCaptureImageStorage, modality, reference)
    series.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if modality == "CT" else "OTHER"]
    factor = 1.0
    if source and kind in _OWN_KINDS:
        factor = add_acquisition(series, source, would_identify(source.tags, reference))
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
    step = _step_of_counts(source) if source and philips_factors(source.tags) else float(is_whole and factor == 1)
    pixels, slope, padding = _stored(replace(volume, values=volume.values * factor), 16, step)
    series.update({"RescaleSlope": slope, "RescaleIntercept": 0})
    if padding is not None:
        series.add_new("PixelPaddingValue", "SS" if pixels.dtype.kind == "i" else "US", padding)
    if source and source.tags.get("BurnedInAnnotation") == "YES" and "PatientIdentityRemoved" in series:
        series.PatientIdentityRemoved = "NO"
    for index, path in enumerate(paths):
        tags = copy.deepcopy(series)
        tags.update(image_plane(reference, index) | {"InstanceNumber": index + 1})
        tags.update({"ImageIndex": index + 1} if modality == "PT" else {})
        tags.set_pixel_data(pixels[index], "MONOCHROME2", 16, generate_instance_uid=False)
        tags.SOPInstanceUID = uid.generate_uid(None)
        save(path, tags)


def write_dose(path: Path, volume: Volume, reference: Stack, source: Stack) -> None:
    """It still names the plan that it was computed for, under another UID if that would identify the patient."""
    grid = reference.slices.grid
    if grid.is_sheared:
        raise InputError(f"{reference.files[0].path.parent}: has tilted slices, on which a DICOM dose cannot lie")
    tags = derived_object(uid.RTDoseStorage, "RTDOSE", reference)
    tags.update(allowed(source.tags, _OF_A_DOSE))
    if would_identify(source.tags, reference):
        for element in tags.iterall():
            if element.keyword == "ReferencedSOPInstanceUID":
                element.value = uid.generate_uid(entropy_srcs=[element.value])
    if not np.isfinite(volume.values).all() or (volume.values.min() < 0 and tags.get("DoseType") != "ERROR"):
        raise InputError(f"{path}: a dose cannot be negative, and must be finite; choose another --fill")
    tags.update(image_plane(reference, 0) | {"DoseComment": DESCRIPTION, "OperatorsName": ""})
    pixels, tags.DoseGridScaling, _ = _stored(volume, 32, 0)
    tags.update({"Rows": grid.shape[1], "Columns": grid.shape[0], "NumberOfFrames": grid.shape[2]})
    tags.update({"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "FrameIncrementPointer": 0x3004000C})
    tags.update({"BitsAllocated": 32, "BitsStored": 32, "HighBit": 31, "PixelRepresentation": int(pixels.min() < 0)})
    tags.GridFrameOffsetVector = decimals(np.arange(grid.shape[2]) * grid.spacing[2])
    tags.PixelData = pixels.tobytes()
    save(path, tags)


def _step_of_counts(source: Stack) -> float:
    """Programs differ on whether Philips' factor acts before or after the slope. Under the same slope, both hold."""
    slopes = {float(file.tags.get("RescaleSlope") or 1) for file in source.files}
    return slopes.pop() if len(slopes) == 1 else 1.0


def _stored(volume: Volume, bits: int, step: float) -> tuple[np.ndarray, str, int | None]:
    """``(slices, rows, columns)`` as integers, the factor that gives the values back, and the padding value.

    The factor is ``step`` if the values then fit. Padding marks what is not finite, and lies below all other values.
    """
    values = volume.values.reshape((*volume.grid.stored_shape, 1)[:3]).T
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0)
    least = values.min(where=is_finite, initial=values.max())
    is_signed = least < 0 or not is_finite.all()
    kind = np.dtype(f"<{'i' if is_signed else 'u'}{bits // 8}")
    largest = float(np.abs(values, dtype=np.float64).max())
    limit = min(np.iinfo(kind).max, 2**30)
    (slope,) = decimals(step if step and largest <= step * limit else largest / (limit - 1) or 1)
    stored = np.ascontiguousarray(np.round(values / np.float32(slope)), kind)
    if is_finite.all():
        return stored, slope, None
    padding = min(round(least / float(slope)), 0) - 1
    stored[~is_finite] = padding
    return stored, slope, padding
