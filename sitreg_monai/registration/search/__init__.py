"""Poses that are too far away for the affine stage to find."""
