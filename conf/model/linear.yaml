defaults:
  - default
  - _self_

name: linear
