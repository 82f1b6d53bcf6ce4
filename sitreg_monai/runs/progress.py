"""Progress, shown only for work that takes a while."""

import multiprocessing
import sys

from tqdm import tqdm


def progress_bar(title: str, total: int, shown: bool) -> tqdm:
    seconds = 0.5 if sys.stderr.isatty() else 5  # a log file keeps every update
    shown = shown and multiprocessing.parent_process() is None  # the bars of several jobs would overwrite each other
    layout = title + " {percentage:3.0f}%|{bar:30}| {elapsed}"
    return tqdm(total=total, bar_format=layout, leave=False, delay=seconds, mininterval=seconds, disable=not shown)
