# @package _global_
# The paper's section 3. The true template is used, so that any bias shows.
scenario: simulation
window: 5
calibration:
  energies: [1, 2]
  unit: V
notch:
  frequency: 60
