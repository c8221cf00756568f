# A null takes the value that suits the model.
optimizer: Adam
optimizer_options: {}
learning_rate: null
start: zero
max_epochs: null
patience: 6
batch_size: null
devices: 1
log_dir: null
checkpoint_dir: null
resume: null
rms_limit: 1.0
