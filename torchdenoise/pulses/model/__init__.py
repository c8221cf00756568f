"""The pulses' shape, and how they are found, fitted and learned."""
