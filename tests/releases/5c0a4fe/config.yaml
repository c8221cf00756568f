data:
  path:
  - run1.h5
  target:
  - det
  aux: null
  fs: null
  align: false
  max_offset: 120
  format: null
  layout: auto
  names: null
  dtype: null
  channels: null
  header_bytes: 0
  delimiter: null
  decimal: null
  encoding: null
  time_unit: null
  day_first: null
  max_gap: 8
model:
  name: null
  degree: null
  pairs: false
  oversample: null
  branches: 6
  branch_length: null
solver:
  name: null
trainer:
  optimizer: Adam
  optimizer_options: {}
  learning_rate: null
  start: zero
  max_epochs: null
  patience: 6
  devices: 1
  log_dir: null
  checkpoint_dir: null
  resume: null
  rms_limit: 1.0
out: results
overwrite: false
filter: null
window: 5
regularize: auto
veto: auto
neighbours: null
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
noise:
  path: null
  rms_cut: 5.0
  sensor_cut: null
calibration:
  energies:
  - 1
  - 2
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
launch:
  started: 20261224-185015
  distinct: false
