"""The machine that a run is on: its memory, its processes and ranks, and its console."""
