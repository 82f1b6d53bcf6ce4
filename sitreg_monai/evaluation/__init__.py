"""The figures of a registration, from labels, landmarks and the fields themselves."""
