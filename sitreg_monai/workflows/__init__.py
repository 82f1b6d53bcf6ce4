"""What the JSON configs name."""

from .._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "..io.models": ["Preprocessing"],
        "..registration.options": ["Options"],
        ".augmentation": ["Augmentation"],
        ".checkpoints": ["BestModelSaver", "Checkpointer", "RunFolder"],
        ".cohort": ["load_cohort"],
        ".datasets": ["StepSampler", "TrainingPairs", "ValidationPairs", "pad_collate"],
        ".evaluation": ["Evaluation"],
        ".evaluator": ["PairEvaluator", "PairInferer", "load_network", "load_pairs"],
        ".handlers": ["LastEpochValidation", "ProgressHandler", "WarmupCosineHandler"],
        ".inference": ["Inference"],
        ".launch": ["check_launch"],
        ".muon": ["Muon"],
        ".objective": ["PredictionInferer"],
        ".pretrained": ["starting_network"],
        ".ranks": ["is_main_rank", "join_ranks"],
        ".trainer": ["PairTrainer"],
        ".validator": ["PairValidator"],
    },
)
