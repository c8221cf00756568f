# Times are in seconds and frequencies in Hz. docs/settings.md describes the settings.
defaults:
  - data: default
  - model: default
  - solver: default
  - trainer: adam
  - loss: default
  - callbacks: default
  - logger: default
  - optimizer: default
  - scheduler: default
  - _self_
  - experiment: null

out: null
overwrite: false
filter: null
recipe: null
save_recipe: null

window: auto
regularize: auto
veto: auto
transients: auto
neighbours: null
combine: []
companions: []
latency: null
guard: true
memory: null
precision: auto
device: cpu
seed: 0

methods: []
latencies: []
holdout: 0.5

scenario: null
duration: null

template:
  path: null
  channel: null
  rise: null
  decay: null
  length: null
  rebuild: null

trigger:
  threshold: 6.0
  polarity: auto
  channel: null
  level: null
  times: null
  false_rate: null

pulser:
  channel: null
  times: null
  period: null

shape:
  cut: 4.0

coincidence:
  window: null

noise:
  path: null
  rms_cut: 5.0
  sensor_cut: null

calibration:
  energies: []
  peaks: []
  unit: keV
  curve: auto

notch:
  frequency: null
  quality: 30.0

f1: null
f2: null

report:
  zooms: []
  bicoherence: []

cluster:
  workers: 0
  address: null
  group_size: 32

# The commands write their own outputs. Only a sweep gets a folder from Hydra.
hydra:
  run:
    dir: .
  output_subdir: null
