"""What the JSON configs name."""

from .._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "..io.models": ["Preprocessing"],
        ".augmentation": ["Augmentation"],
        ".checkpoints": ["BestModelSaver", "Checkpointer", "RunFolder"],
        ".cohort": ["load_cohort"],
        ".datasets": ["StepSampler", "TrainingPairs", "ValidationPairs", "pad_collate"],
        ".evaluator": ["PairEvaluator", "PairInferer", "load_network", "load_pairs"],
        ".handlers": ["ProgressHandler", "WarmupCosineHandler"],
        ".launch": ["check_launch"],
        ".muon": ["Muon"],
        ".ranks": ["is_main_rank", "join_ranks"],
        ".trainer": ["PairTrainer", "PairValidator", "PredictionInferer"],
    },
)
