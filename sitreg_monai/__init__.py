"""SITReg for MONAI: symmetric, inverse consistent and fold-free deformable image registration."""

from ._lazy import lazy_exports

__version__ = "0.8.0"  # part of every result's fingerprint: raise it whenever results change
__all__, __getattr__ = lazy_exports(
    __name__,
    {
        ".errors": ["InputError", "InputWarning"],
        ".io.models": ["load_model"],
        ".registration.register": ["register"],
        ".registration.result": ["Registration"],
        ".tools.apply": ["apply_transforms"],
        ".tools.convert": ["convert_transforms"],
        ".tools.measure": ["measure_volumes"],
        ".tools.motion": ["correct_motion"],
        ".tools.results": ["save_result"],
        ".tools.save_model": ["save_model"],
        ".tools.segment": ["fuse_labels"],
        ".tools.template": ["build_template"],
    },
)
