"""Progress, shown only for work that takes a while."""

import sys

from tqdm import tqdm


def progress_bar(title: str, total: int, shown: bool) -> tqdm:
    seconds = 0.5 if sys.stderr.isatty() else 5  # a log file keeps every update
    layout = title + " {percentage:3.0f}%|{bar:30}| {elapsed}"
    return tqdm(total=total, bar_format=layout, leave=False, delay=seconds, mininterval=seconds, disable=not shown)
