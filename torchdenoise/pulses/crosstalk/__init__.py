"""The pulses of several channels together: crosstalk, and how it is taken out of the sensors."""
