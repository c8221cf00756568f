defaults:
  - default
  - _self_

name: quadratic
