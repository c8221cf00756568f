# @package _global_
# A mode heats the detector only where it hits a stop, which no product of the sensors follows.
defaults:
  - override /model: network

scenario: rattling
window: 4
methods: [linear-analytic, quadratic-analytic, mixing-gradient, network-minibatch]
