defaults:
  - adam
  - _self_

optimizer: SGD
optimizer_options:
  momentum: 0.5
