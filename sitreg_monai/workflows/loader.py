"""Load the pairs of a workflow through its data set."""

from collections.abc import Callable
from typing import Any

from monai.data import Dataset

from ..io.images.label_pairs import has_structures
from ..io.lists import pairs_of
from ..io.subjects import Item, Pair, Subject
from ..runs.ranks import own_share
from ..transforms.pipeline import Pipeline, run_steps
from .prefetch import Prefetched


class PairLoader:
    """Takes a pair of paths to a pair of tensors. With ``prefetches``, the next pair is loaded meanwhile.

    Attributes:
        pairs: those of the data set.
        pipeline: the data set's transform.
        digests: what tells its steps from others.
    """

    def __init__(self, dataset: Dataset, prefetches: bool) -> None:
        self.pairs = pairs_of(dataset.data, "dataset#data")
        self.pipeline = Pipeline(dataset.transform)
        self.digests = self.pipeline.digests(self.pipeline.steps)
        self.has_labels = all(pair.fixed.label and pair.moving.label for pair in self.pairs)
        self._dataset = dataset
        self._indices = {pair.id: index for index, pair in enumerate(self.pairs)}
        self._load: Callable[[int], Any] = self._transformed
        if prefetches:
            self._load = Prefetched(self._transformed, own_share(range(len(self.pairs))))
        self._latest: dict[str, Item] = {}

    def __call__(self, pair: Pair) -> Pair:
        item = self.item(pair.id)
        return Pair(pair.id, Subject.from_item(item, "fixed"), Subject.from_item(item, "moving"))

    def item(self, id_: str) -> Item:
        """A pair as the transform gives it. The latest is kept, since the engine's output holds it too."""
        if id_ not in self._latest:
            self.forget()
            files = self.pairs[self._indices[id_]].item()
            item = files | self._load(self._indices[id_])
            if not self.pipeline.added:
                # A tensor has lost the structures' names, by which those of two scans are matched.
                item |= {key: files[key] for key in ("fixed_label", "moving_label") if has_structures(files.get(key))}
            self._latest = {id_: item}
        return self._latest[id_]

    def forget(self) -> None:
        self._latest = {}

    def _transformed(self, index: int) -> Any:
        if type(self._dataset) is Dataset:
            return run_steps(self.pipeline.steps, self.pairs[index].item())
        return self._dataset[index]
