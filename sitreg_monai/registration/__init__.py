"""Two images in, a :class:`Registration` out."""

from .pipeline import register
from .result import Registration

__all__ = ["Registration", "register"]
