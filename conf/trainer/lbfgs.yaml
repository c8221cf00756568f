defaults:
  - adam
  - _self_

optimizer: LBFGS
