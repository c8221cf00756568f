# @package _global_
# Eight calorimeters that share slow noise, with coincident events and crosstalk.
defaults:
  - override /model: linear
  - override /solver: analytic

scenario: tower
window: 8
neighbours: auto
data:
  target: det*
calibration:
  energies: [2614.5]
