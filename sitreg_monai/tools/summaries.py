"""The rows of a page or table that sums up a folder, which several lists may have filled."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..runs.claims import Place, Record

_logger = logging.getLogger(__name__)


def summary_rows(
    summary: Path, records: Sequence[Record], stored: Mapping[str, Place], options: Record
) -> list[Record]:
    """This run's ``records``, and then the other ``stored`` results. None, if the run did nothing to sum up."""
    if summary.exists() and all("error" in record for record in records):
        return []
    others = sorted(stored.keys() - {record["id"] for record in records})
    rows = [record | {"id": name} for name in others if (record := stored[name].stored_record())]
    if differing := [row["id"] for row in rows if row.get("options", options) != options]:
        _logger.warning(f"{summary}: also lists results from other options or another version: {', '.join(differing)}")
    return [*records, *rows]
