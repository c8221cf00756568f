"""From pulses to measured events: the optimal filter, the noise and the selection."""

from functools import partial

from torchdenoise.moved import moved_attribute

# This package has the name of a released module.
__getattr__ = partial(moved_attribute, __name__)
