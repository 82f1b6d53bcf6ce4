"""Deformations without weights: the paper's bounded symmetric updates, with optimised control points."""
