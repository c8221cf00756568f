defaults:
  - default
  - _self_

name: network
