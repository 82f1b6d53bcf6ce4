"""Which scans of a subject list may make a pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError, check_choice
from ..io.lists.rows import column_of
from ..io.subjects import Pair, Subject


class Identity(NamedTuple):
    """Whose scan it is, and of what kind. A scan without a ``subject`` is a subject of its own."""

    subject: str
    modality: str | None = None


@dataclass(frozen=True)
class Pairing:
    """The config ids ``pairing`` and ``modalities``."""

    subjects: str = "any"
    modalities: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("pairing", self.subjects, ("any", "within", "between"))
        if isinstance(self.modalities, list | tuple) and len(self.modalities) == 2:
            object.__setattr__(self, "modalities", tuple(map(str, self.modalities)))
        elif self.modalities not in (None, "same", "different"):
            raise InputError(
                f"modalities: expected same, different, or the moving and the fixed one, got {self.modalities!r}"
            )

    @property
    def is_free(self) -> bool:
        return self == Pairing()

    def allows(self, moving: Identity, fixed: Identity) -> bool:
        if self.subjects != "any" and (moving.subject == fixed.subject) != (self.subjects == "within"):
            return False
        if isinstance(self.modalities, tuple):
            return (moving.modality, fixed.modality) == self.modalities
        return self.modalities is None or (moving.modality == fixed.modality) == (self.modalities == "same")

    def usable(self, scans: Sequence[Subject]) -> list[Subject]:
        """Those that have a partner among the others."""
        if self.is_free:
            return list(scans) if len(scans) > 1 else []
        identities = [identity_of(scan) for scan in scans]

        def has_partner(index: int) -> bool:
            own = identities[index]
            others = (other for position, other in enumerate(identities) if position != index)
            return any(self.allows(own, other) or self.allows(other, own) for other in others)

        return [scan for index, scan in enumerate(scans) if has_partner(index)]

    def check(self, rows: Sequence[Pair | Subject]) -> None:
        """Refuse a list that lacks what this pairing needs."""
        for row in () if self.is_free else rows:
            if isinstance(row, Pair):
                raise InputError("pairing and modalities: choose among single scans, but the list gives its own pairs")
            if self.subjects == "within" and cell_of(row, "subject") is None:
                raise InputError(f"{row.files[0]}: has no 'subject' in the list, which --pairing within needs")
            if self.modalities is not None and cell_of(row, "modality") is None:
                raise InputError(f"{row.files[0]}: has no 'modality' in the list, which --modalities needs")


def identity_of(scan: Subject) -> Identity:
    return Identity(cell_of(scan, "subject") or str(scan.files[0]), cell_of(scan, "modality"))


def cell_of(scan: Subject, column: str) -> str | None:
    """One of its row's further columns, however that is capitalised."""
    values = (value for name, value in scan.others.items() if column_of(str(name)) == column and value is not None)
    return next((str(value).strip() for value in values), None) or None
