"""Progress, shown only for work that takes a while."""

import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

_Work = TypeVar("_Work")


def progress_bar(title: str, total: int, shown: bool) -> tqdm:
    seconds = 0.5 if sys.stderr.isatty() else 5  # a log file keeps every update
    shown = shown and multiprocessing.parent_process() is None  # the bars of several jobs would overwrite each other
    layout = title + " {percentage:3.0f}%|{bar:30}| {elapsed}"
    return tqdm(total=total, bar_format=layout, leave=False, delay=seconds, mininterval=seconds, disable=not shown)


def in_progress(items: Sequence[_Work], title: str, shown: bool) -> Iterator[_Work]:
    with progress_bar(title, len(items), shown) as bar:
        for item in items:
            yield item
            bar.update()
