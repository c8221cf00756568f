defaults:
  - default
  - _self_

name: mixing
