"""The stages of a registration, one to a file. Each takes the alignment so far, and gives the next."""
