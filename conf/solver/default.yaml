# With no name, `fit` takes the closed form where there is one and `run` compares both.
name: null
