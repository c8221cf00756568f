"""From amplitudes to energies: corrections, lines, peaks and the calibration."""
