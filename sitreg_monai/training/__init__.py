"""Data sets, augmentation, the trainer and its checkpoints."""
