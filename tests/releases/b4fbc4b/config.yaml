data:
  path: null
  target: null
  aux: null
  fs: null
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
out: /tmp/demo_before
overwrite: false
filter: null
window: 5
regularize: auto
veto: auto
guard: true
memory: null
precision: auto
device: cpu
seed: 0
methods: []
holdout: 0.5
scenario: simulation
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
noise:
  path: null
  rms_cut: 5.0
  sensor_cut: null
calibration:
  energies:
  - 1
  - 2
  peaks: []
  unit: V
notch:
  frequency: 60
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
