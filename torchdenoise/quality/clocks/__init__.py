"""A sensor's offset and drift against the target's clock."""
