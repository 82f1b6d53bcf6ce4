"""What we have added to the paper's network: repeats, a decoder, and guided and searching heads."""
