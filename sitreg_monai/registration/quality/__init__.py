"""How far a result can be trusted, and where, judged without labels."""
