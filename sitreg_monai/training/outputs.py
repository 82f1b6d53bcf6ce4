"""What an engine hands to postprocessing, metrics and handlers."""

from collections.abc import Iterable, Mapping
from typing import Any

from monai.engines import IterationEvents

from ..io.subjects import Item


class Outputs(list):
    """A dictionary for each pair of a batch, as MONAI's engines give. A key gives a value of the whole batch."""

    def __init__(self, items: Iterable[Item], whole: Mapping[str, Any]) -> None:
        super().__init__(items)
        self.whole = whole

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        return self.whole[key] if key in self.whole else [item[key] for item in self]

    def __contains__(self, key: object) -> bool:
        return key in self.whole or all(key in item for item in self)


def with_pred_and_label(item: Item, of_labels: bool) -> Item:
    """Under MONAI's usual keys: the warped and the fixed labels, or the warped and the fixed image."""
    ending = "_label" if of_labels else ""
    return item | {"pred": item[f"warped{ending}"], "label": item[f"fixed{ending}"]}


def key_and_additional(key: Mapping | None, additional: Mapping | None) -> tuple[dict | None, dict]:
    """The first metric and the rest. MONAI would drop the additional ones if there were no key metric."""
    metrics = list({**(key or {}), **(additional or {})}.items())
    return dict(metrics[:1]) or None, dict(metrics[1:])


def postprocess(engine: Any) -> None:
    """Run an engine's postprocessing. MONAI goes pair by pair only if the batch is a list too."""
    batch = engine.state.batch
    if isinstance(engine.state.output, list):
        engine.state.batch = [{} for _ in engine.state.output]
    engine.fire_event(IterationEvents.MODEL_COMPLETED)
    engine.state.batch = batch
