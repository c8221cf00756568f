"""Real FFTs along the last axis, from whichever library is the faster.

PyTorch plans every call anew, which costs about as much as six rows. SciPy keeps its plans.
"""

import torch
from scipy import fft
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

FEW_ROWS, SHORT = 32, 4096


def is_plain(x: Tensor) -> bool:
    """Whether NumPy can take over: nothing is recording what is done to these numbers."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or x.requires_grad or not x.is_cpu:
        return False
    return not torch._C._functorch.is_functorch_wrapped_tensor(x) and unpack_dual(x).tangent is None


def _suits_scipy(x: Tensor, size: int) -> bool:
    return is_plain(x) and size >= SHORT and 0 < x.numel() < FEW_ROWS * x.shape[-1]


def rfft(x: Tensor, size: int | None = None) -> Tensor:
    if _suits_scipy(x, size or x.shape[-1]):
        return torch.from_numpy(fft.rfft(x.numpy(force=True), size))
    # The MKL in PyTorch 2.6 refuses rows that share their memory, as those of an expanded tensor do.
    return torch.fft.rfft(x.contiguous() if 0 in x.stride() else x, size)


def irfft(spectrum: Tensor, size: int) -> Tensor:
    if _suits_scipy(spectrum, size):
        return torch.from_numpy(fft.irfft(spectrum.numpy(force=True), size))
    return torch.fft.irfft(spectrum, size)
