"""Choosing a run's settings from its scans and its machine."""
