"""The stages of a registration. Each goes from one pair of half-way transforms to the next."""
