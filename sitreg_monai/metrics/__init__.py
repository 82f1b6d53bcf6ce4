"""The paper's metrics as MONAI metrics. MONAI's ``IgniteMetricHandler`` makes a handler of each."""

from .._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        ".cumulative": [
            "ConsistencyMetric",
            "FoldingMetric",
            "JacobianStdMetric",
            "LabelDiceMetric",
            "LabelHausdorffMetric",
            "LandmarkErrorMetric",
            "NonDiffeomorphicVolumeMetric",
        ]
    },
)
