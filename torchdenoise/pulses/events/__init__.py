"""From pulses to measured events: the optimal filter, the noise and the selection."""
