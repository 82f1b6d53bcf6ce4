"""Two images in, a :class:`Registration` out. Other packages import only the names below."""

from .api import as_model, finite, measured_voxels, prealignment, register, register_with
from .checks import check_units, open_pair
from .grids import typical_spacing, working_grid
from .halves import Halves, rotation_and_scales, shift
from .memory import memory_needed
from .options import Options
from .preparation import prepare_scan
from .quality.cohort import has_sure_pose, is_matched, outliers, robust_deviation
from .quality.record import error_figures, error_volume
from .recipe import FITTED, RECIPE_FILE
from .result import (
    Registration,
    chosen_interpolation,
    findings_of,
    images_of,
    nothing_reached,
    read_to_resample,
    resample,
    write_exact,
)
from .scan import Scan
from .sources import Source
from .tracking import Tracker

__all__ = [
    "FITTED",
    "RECIPE_FILE",
    "Halves",
    "Options",
    "Registration",
    "Scan",
    "Source",
    "Tracker",
    "as_model",
    "check_units",
    "chosen_interpolation",
    "error_figures",
    "error_volume",
    "findings_of",
    "finite",
    "has_sure_pose",
    "images_of",
    "is_matched",
    "measured_voxels",
    "memory_needed",
    "nothing_reached",
    "open_pair",
    "outliers",
    "prealignment",
    "prepare_scan",
    "read_to_resample",
    "register",
    "register_with",
    "resample",
    "robust_deviation",
    "rotation_and_scales",
    "shift",
    "typical_spacing",
    "working_grid",
    "write_exact",
]
