"""From windows of data to transfer functions."""
