# @package _global_
# The coupling swings by half its size every hour.
defaults:
  - override /model: linear
  - override /solver: analytic

scenario: drift
window: 5
memory: 60
