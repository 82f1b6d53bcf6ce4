"""What the library raises and warns with."""


class InputError(ValueError):
    """A file or option that cannot be used. The message names it and the cause."""


class InputWarning(UserWarning):
    """An input that was used, but perhaps not as its owner expects."""
