"""Spectra in, weights out: the closed form, its regularisation, and filters of few taps."""
