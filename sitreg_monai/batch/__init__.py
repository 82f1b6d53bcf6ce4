"""Lists of pairs in; result folders, evaluations and comparisons out."""
