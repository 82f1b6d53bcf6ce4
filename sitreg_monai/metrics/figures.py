"""The figures of a registration, by their names in ``metrics.json`` and ``metrics.csv``, with their titles."""

from types import MappingProxyType

FIGURES = MappingProxyType(
    {
        "dice": "Dice",
        "hd95_mm": "HD95 (mm)",
        "msd_mm": "Mean surface distance (mm)",
        "tre_mm": "Landmark error (mm)",
        "tre_max_mm": "Greatest landmark error (mm)",
        "expected_error_mm": "Expected error (mm)",
        "correlation": "Local correlation²",
        "folding_percent": "Folding (%)",
        "sampled_folding_percent": "Folding, sampled (%)",
        "non_diffeomorphic_percent": "Non-diffeomorphic volume (%)",
        "sd_jacobian": "SD of Jacobian",
        "sd_log_jacobian": "SD of log Jacobian",
        "cycle_error_mm2": "Cycle error (mm²)",
        "inverse_error_mm2": "Inverse error (mm²)",
        "seconds": "Seconds",
    }
)
# Each of these is also given for every label, as <name>_<label>.
BY_LABEL = ("dice", "hd95_mm", "msd_mm", "jacobian_min", "jacobian_max")
# What a guide steers is no independent measure of the result.
STEERED = MappingProxyType({"labels": ("dice", "hd95_mm", "msd_mm"), "points": ("tre_mm", "tre_max_mm")})
