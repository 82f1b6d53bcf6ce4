"""How work is run and kept: one runner with its processes, ranks and limits, and one store of claims and locks."""
