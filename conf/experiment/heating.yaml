# @package _global_
# Two mechanical modes heat the detector, and the sensors' own squares miss them.
defaults:
  - override /model: mixing
  - override /solver: analytic

scenario: heating
window: 10
