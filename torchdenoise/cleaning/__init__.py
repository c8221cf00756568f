"""A fitted model, and how it cleans data of any length: in blocks, and behind a guard."""
