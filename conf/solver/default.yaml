# With no name, `fit` takes the closed form where there is one and `run` compares the solvers.
name: null
