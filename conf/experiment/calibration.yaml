# @package _global_
# A source gives a pulse every 4 s, and large pulses decay more slowly than small ones.
defaults:
  - override /model: linear

scenario: calibration
window: 8
template:
  rebuild: true
calibration:
  energies: [583.2, 911.2, 2614.5]
