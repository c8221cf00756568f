"""Finding what is neither noise nor a pulse: glitches, steps and clipping."""
