"""Rigid and affine transforms: the search for one, and its fit."""
