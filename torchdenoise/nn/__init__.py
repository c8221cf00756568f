"""The paper as PyTorch modules: features, transfer functions, the subtraction, the optimal filter and the loss."""
