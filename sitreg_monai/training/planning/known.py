"""What is known of the phantoms from how they are made. A config without data thus builds its network at once."""

from ...io.models import PREALIGNMENTS
from .. import phantoms
from .facts import Facts
from .probe import Misalignment

PHANTOM_MOTION = Misalignment(
    usual=dict.fromkeys(PREALIGNMENTS, 2 * phantoms.SPACING), large=dict.fromkeys(PREALIGNMENTS, 4 * phantoms.SPACING)
)


def phantom_facts(ndim: int) -> Facts:
    extent = tuple(phantoms.SPACING * size for size in phantoms.SHAPE[:ndim])
    return Facts(1, (phantoms.SPACING,) * ndim, extent, extent, phantoms.LABELS)
