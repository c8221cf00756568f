# @package _global_
# The sensors see the vibration 20 ms too late, and the filter may not wait for them.
defaults:
  - override /model: linear

scenario: online
window: 1
latency: 0
latencies: [0, 0.004, 0.008, 0.012, 0.016, 0.02, 0.04]
