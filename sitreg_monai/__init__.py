"""SITReg for MONAI: symmetric, inverse consistent and fold-free deformable image registration."""

from ._lazy import lazy_exports

__version__ = "0.7.0"  # part of every result's fingerprint: raise it whenever results change
__all__, __getattr__ = lazy_exports(
    __name__,
    {
        ".errors": ["InputError", "InputWarning"],
        ".io.models": ["load_model", "save_model"],
        ".registration": ["Registration", "register"],
        ".atlas": ["build_template", "fuse_labels"],
        ".apply": ["apply_transforms"],
        ".apply.convert": ["convert_transforms"],
        ".motion": ["correct_motion"],
        ".measure": ["measure_volumes"],
        ".batch.results": ["save_result"],
    },
)
