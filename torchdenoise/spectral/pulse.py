"""A pulse template as a tensor."""

from typing import Any

from torch import Tensor, nn

from torchdenoise.errors import InputError
from torchdenoise.sources import as_array, to_tensor


def checked_template(template: Any) -> Tensor:
    """Return a template's values in double precision, without a gradient."""
    values = to_tensor(as_array("template", template)).detach().double()
    if values.ndim != 1 or len(values) < 4:
        raise InputError(f"template has shape {tuple(values.shape)}. Pass one pulse of 4 or more samples.")
    if not values.isfinite().all() or values.max() == values.min():
        raise InputError("template is flat or holds NaN. Pass the pulse shape, sampled at fs.")
    return values


def hold_template(module: nn.Module, template: Any) -> None:
    """Give a module its ``template``: the tensor itself if it needs a gradient, and otherwise a copy."""
    values = checked_template(template)
    if isinstance(template, nn.Parameter):
        module.register_parameter("template", template)
    else:
        module.register_buffer("template", template if getattr(template, "requires_grad", False) else values.clone())
