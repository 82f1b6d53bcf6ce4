"""What makes this a Model Zoo bundle: launch checks, the inference and evaluation engines, and packaging."""
