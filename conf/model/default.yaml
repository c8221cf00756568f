# With no name, `fit` is linear and `run` compares linear with quadratic.
name: null
degree: null
pairs: false
oversample: null
branches: 6
branch_length: null
branch: {}
