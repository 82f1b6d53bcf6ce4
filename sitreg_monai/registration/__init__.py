"""Two images in, a :class:`Registration` out. Other packages import only the names below."""

from .api import as_model, finite, measured_voxels, prealignment, register, register_with
from .checks import check_units, open_pair
from .grids import typical_spacing, working_grid
from .halves import Halves, rotation_and_scales, shift
from .memory import memory_needed
from .options import Options
from .preparation import prepare_scan
from .quality.cohort import has_sure_pose, is_chance, is_matched, outliers, robust_deviation, strangers
from .quality.record import error_figures, error_volume
from .recipe import FITTED, RECIPE_FILE, Recipe, parse_recipe
from .resampling import (
    Resampling,
    check_undirected,
    is_modulated,
    local_rotations,
    modulated,
    modulation,
    nothing_reached,
    resample,
)
from .result import Registration, findings_of, images_of, warped_volume, write_exact
from .scan import Scan
from .sources import Source
from .tracking import Tracker

__all__ = [
    "FITTED",
    "RECIPE_FILE",
    "Halves",
    "Options",
    "Recipe",
    "Registration",
    "Resampling",
    "Scan",
    "Source",
    "Tracker",
    "as_model",
    "check_undirected",
    "check_units",
    "error_figures",
    "error_volume",
    "findings_of",
    "finite",
    "has_sure_pose",
    "images_of",
    "is_chance",
    "is_matched",
    "is_modulated",
    "local_rotations",
    "measured_voxels",
    "memory_needed",
    "modulated",
    "modulation",
    "nothing_reached",
    "open_pair",
    "outliers",
    "parse_recipe",
    "prealignment",
    "prepare_scan",
    "register",
    "register_with",
    "resample",
    "robust_deviation",
    "rotation_and_scales",
    "shift",
    "strangers",
    "typical_spacing",
    "warped_volume",
    "working_grid",
    "write_exact",
]
