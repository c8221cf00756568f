# @package _global_
# The paper's section 4: a noise run, then LED runs at two energies.
defaults:
  - override /model: linear

scenario: light_detector
window: 5
template:
  rebuild: true
trigger:
  channel: led_trigger
noise:
  sensor_cut: 5.0
calibration:
  energies: [1, 2]
  unit: E₀
notch:
  frequency: 60
report:
  zooms: [[0.5, 20], [50, 70]]
