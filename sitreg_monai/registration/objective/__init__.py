"""What a fit minimises: terms of the scans and of any guides, and the regulariser."""
