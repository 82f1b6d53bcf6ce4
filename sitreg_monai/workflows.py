"""What the JSON configs name."""

from ._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    "sitreg_monai",
    {
        ".io.models": ["Preprocessing"],
        ".registration": ["Options"],
        ".training.augmentation": ["Augmentation"],
        ".training.checkpoints": ["BestModelSaver", "Checkpointer", "RunFolder"],
        ".training.cohort": ["load_cohort"],
        ".training.datasets": ["StepSampler", "TrainingPairs", "ValidationPairs", "pad_collate"],
        ".batch.evaluation": ["Evaluation"],
        ".zoo.evaluator": ["PairEvaluator", "load_pairs", "pair_items"],
        ".zoo.models": ["PairInferer", "find_model", "load_network"],
        ".training.lists": ["training_items"],
        ".training.handlers": ["LastEpochValidation", "ProgressHandler", "WarmupCosineHandler"],
        ".batch.inference": ["Inference"],
        ".zoo.launch": ["check_launch"],
        ".training.muon": ["Muon"],
        ".training.objective": ["PredictionInferer"],
        ".zoo.starting": ["starting_network"],
        ".runtime.ranks": ["is_main_rank", "join_ranks"],
        ".training.synthetic": ["SyntheticPairs"],
        ".training.trainer": ["PairTrainer"],
        ".training.validator": ["PairValidator"],
    },
)
