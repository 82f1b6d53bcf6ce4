"""What a moved scan keeps of how it was taken. Only what is listed here is copied, so no free text or date slips in."""

import copy
from datetime import datetime, timedelta
from typing import Any

from pydicom.valuerep import DA, DT, TM

from ....errors import InputError
from .derived import allowed, item
from .frames import philips_factors
from .stack import Stack

_OF_ANY_SCAN = (
    "AcquisitionNumber BodyPartExamined Laterality WindowCenter WindowWidth RescaleType LossyImageCompression "
    "ConvolutionKernel BurnedInAnnotation"
)
_OF_A_CT = (
    "KVP ScanOptions DataCollectionDiameter DistanceSourceToDetector DistanceSourceToPatient ExposureTime "
    "XRayTubeCurrent Exposure FilterType GeneratorPower FocalSpots RevolutionTime SingleCollimationWidth "
    "TotalCollimationWidth SpiralPitchFactor"
)
_OF_AN_MR = (
    "ScanningSequence SequenceVariant MRAcquisitionType SequenceName RepetitionTime EchoTime InversionTime TriggerTime "
    "NumberOfAverages ImagingFrequency ImagedNucleus EchoNumbers MagneticFieldStrength EchoTrainLength PixelBandwidth "
    "FlipAngle DiffusionBValue"
)
_OF_A_PET = (
    "SeriesType Units SUVType CountsSource CorrectedImage DecayCorrection DecayFactor CollimatorType "
    "FrameReferenceTime ActualFrameDuration NumberOfTimeSlices NumberOfTimeSlots NumberOfRRIntervals "
    "PatientOrientationCodeSequence PatientGantryRelationshipCodeSequence"
)
_TECHNICAL = frozenset(f"{_OF_ANY_SCAN} {_OF_A_CT} {_OF_AN_MR} {_OF_A_PET}".split())
_OF_A_TRACER = (
    "RadionuclideHalfLife",
    "RadionuclidePositronFraction",
    "RadionuclideCodeSequence",
    "RadiopharmaceuticalCodeSequence",
)
# What uptake values are computed from. They can identify a patient.
_OF_AN_INJECTION = ("RadionuclideTotalDose", "RadiopharmaceuticalStartTime", "RadiopharmaceuticalStartDateTime")
_WHEN = ("SeriesDate", "SeriesTime", "AcquisitionDate", "AcquisitionTime")
_BODY = ("PatientWeight", "PatientSize")
_PHILIPS = 0x7053, "Philips PET Private Group"
_GE = 0x0009, "GEMS_PETD_01"
_GE_SCAN_TIME = 0x0009100D


def add_acquisition(series: Any, source: Stack, is_anonymous: bool) -> float:
    """Gives the factor that the values need to fit these tags.

    The weight and the times of a PET cannot go into a series that ``is_anonymous``, so its values become SUV.
    """
    tags = source.tags
    series.update(allowed(tags, _TECHNICAL))
    if tags.get("Modality") != "PT":
        return 1.0
    if tags.get("DecayCorrection") == "NONE" and len({x.tags.get("AcquisitionTime") for x in source.files}) > 1:
        raise InputError(
            f"{source.files[0].path.parent}: its slices were taken at different times and are not corrected for decay, "
            "so that moved ones would have no uptake values; export it with decay correction"
        )
    for name in _BODY:  # the reference's would give a wrong SUV
        series.pop(name, None)
    kept = _OF_A_TRACER if is_anonymous else _OF_A_TRACER + _OF_AN_INJECTION
    series.RadiopharmaceuticalInformationSequence = [
        allowed(tracer, kept) for tracer in tags.get("RadiopharmaceuticalInformationSequence", ())
    ]
    for element, scale in philips_factors(tags).items():
        series.private_block(*_PHILIPS, create=True).add_new(element, "DS", f"{scale:.9g}")
    if not is_anonymous:
        series.update(allowed(tags, _WHEN + _BODY))
        if _GE_SCAN_TIME in tags:  # which stands in for the series' time after GE's post-processing
            series.private_block(*_GE, create=True)
            series.add(copy.deepcopy(tags[_GE_SCAN_TIME]))
        return 1.0
    series.update(
        item(SeriesDate=series.StudyDate, SeriesTime=series.StudyTime, AcquisitionDate="", AcquisitionTime="")
    )
    factor = _uptake_factor(source)
    if factor is None:
        return 1.0
    series.update({"Units": "GML", "SUVType": "BW"})
    for name in ("WindowCenter", "WindowWidth", "RescaleType"):
        series.pop(name, None)
    return factor


def _uptake_factor(source: Stack) -> float | None:
    """From Bq/ml to SUV by body weight, as QIBA defines it; ``None`` for a scan that has no such SUV."""
    tags = source.tags
    tracer = (tags.get("RadiopharmaceuticalInformationSequence") or [{}])[0]
    dose, half_life = tracer.get("RadionuclideTotalDose"), tracer.get("RadionuclideHalfLife")
    if tags.get("Units") != "BQML" or not (dose and half_life and tags.get("PatientWeight")):
        return None
    seconds = 0.0 if tags.get("DecayCorrection") == "ADMIN" else _since_injection(source, tracer)
    return None if seconds is None else 1000 * float(tags.PatientWeight) / float(dose) * 2 ** (seconds / half_life)


def _since_injection(source: Stack, tracer: Any) -> float | None:
    """Seconds to the start of the scan. A series' own time is later than that if it was reconstructed anew."""
    starts = [
        datetime.combine(DA(file.tags[f"{event}Date"].value), TM(file.tags[f"{event}Time"].value))
        for file in source.files
        for event in ("Series", "Acquisition")
        if file.tags.get(f"{event}Date") and file.tags.get(f"{event}Time")
    ]
    stamp, time = tracer.get("RadiopharmaceuticalStartDateTime"), tracer.get("RadiopharmaceuticalStartTime")
    if not starts or not (stamp or time):
        return None
    start = min(starts)
    if stamp:
        injected = DT(stamp)
        return (start - datetime.combine(injected.date(), injected.time())).total_seconds()
    return ((start - datetime.combine(start.date(), TM(time))) % timedelta(days=1)).total_seconds()
