"""Which model, and whether it is any good."""
