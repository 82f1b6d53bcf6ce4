"""Two scans, ready to be compared, and the half-way space between them."""
