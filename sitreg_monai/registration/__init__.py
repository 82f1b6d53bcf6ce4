"""Two scans in, a ``Registration`` out. ``register.py`` is the way through."""
