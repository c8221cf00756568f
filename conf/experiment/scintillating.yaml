# @package _global_
# A crystal's heat, with a light detector that tells alphas from gammas.
defaults:
  - override /model: linear
  - override /solver: analytic

scenario: scintillating
window: 4
companions: [[det, light]]
calibration:
  energies: [Th232]
