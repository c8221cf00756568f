"""What is wrong with the data: dropouts, clipping, glitches, steps, unfit sensors and clocks."""
