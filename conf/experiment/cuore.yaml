# @package _global_
# The paper's section 5. Its 24 hours are duration=86400.
defaults:
  - override /model: mixing

scenario: cuore
window: 50
template:
  rebuild: true
calibration:
  energies: [960, 3500]
report:
  zooms: [[0.3, 12], [274, 287]]
  bicoherence: [[[0.3, 15], [0.3, 15]], [[274, 287], [0.3, 8]]]
