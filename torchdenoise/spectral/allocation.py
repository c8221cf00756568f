"""Large tensors in NumPy's memory.

NumPy asks the kernel for huge pages and PyTorch does not. On Linux, the first write to them is several times faster.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdenoise.spectral.transforms import is_plain

# NumPy's own threshold.
HUGE_BYTES = 2**22


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_BYTES or device.type != "cpu":
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(tuple(shape))


def zeros(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    return empty(shape, dtype, device).zero_()


def new_empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return empty(shape, dtype, like.device) if is_plain(like) else like.new_empty(shape, dtype=dtype)
