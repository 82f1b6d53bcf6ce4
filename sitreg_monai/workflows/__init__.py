"""What the JSON configs name, and what makes them a Model Zoo bundle."""

from .._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    "sitreg_monai",
    {
        ".io.models": ["Preprocessing", "described_network"],
        ".runs.ranks": ["join_ranks"],
        ".tools.evaluate": ["EvaluateList"],
        ".tools.register": ["RegisterList"],
        ".training.augmentation": ["Augmentation"],
        ".training.best": ["BestModelSaver"],
        ".training.checkpoints": ["Checkpointer", "RunFolder"],
        ".training.cohort": ["load_cohort"],
        ".training.datasets": ["StepSampler", "TrainingPairs", "ValidationPairs", "pad_collate"],
        ".training.lists": ["training_items"],
        ".training.muon": ["Muon"],
        ".training.objective": ["PredictionInferer"],
        ".training.schedule": ["WarmupCosineHandler"],
        ".training.survey": ["survey_scans"],
        ".training.synthetic": ["SyntheticPairs"],
        ".training.trainer": ["PairTrainer"],
        ".training.validator": ["PairValidator"],
        ".workflows.conclusion": ["Conclusion"],
        ".workflows.config": ["RunningConfig"],
        ".workflows.evaluator": ["PairEvaluator", "pair_items"],
        ".workflows.launch": ["check_launch"],
        ".workflows.models": ["PairInferer", "find_model", "load_network", "options_in"],
        ".workflows.planner": ["Planner"],
        ".workflows.starting": ["starting_network"],
    },
)
