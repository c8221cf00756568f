"""The optimal-filter-weighted residual."""

import torch
from torch import Tensor

from torchdenoise.spectral.framing import Framing, one_sided, ratio

# Weight of the whitened residual beside the optimal filter's, so that bins without signal end up sane.
WHITENED_SHARE = 0.3


def signal_density(template: Tensor, framing: Framing) -> Tensor:
    """The template's energy in each of the denoiser's bins, so that ``1/σ² = Σ density / psd``.

    A template longer than the window is transformed on a finer grid, whose bins are pooled.
    """
    finer = -(-len(template) // framing.length)
    size = finer * framing.length
    spectrum = torch.fft.rfft(template.double() - template.double().mean(), size)
    energy = spectrum.abs().square() * torch.as_tensor(one_sided(size), device=template.device)
    bins = (torch.arange(len(energy), device=template.device) + finer // 2) // finer
    pooled = energy.new_zeros(framing.length // 2 + 1)
    pooled.index_add_(0, bins.clamp(max=len(pooled) - 1), energy)
    pooled[0] = 0
    return pooled * 2 / (size * framing.fs)


def amplitude_variance(residual_psd: Tensor, density: Tensor) -> Tensor:
    """The optimal filter's variance, ``1 / Σ |S|²/J``, per target."""
    return 1 / ratio(density, residual_psd).sum(-1)


def residual_loss(residual: Tensor, raw: Tensor, density: Tensor | None, share: float = WHITENED_SHARE) -> Tensor:
    """Zero for no subtraction, and lower is better. Logarithms make it free of units.

    With a template it is the log of the amplitude variance over raw's, whose gradient weights the residual
    by ``|S|²/J²``. The mean of ``log J``, whose gradient whitens by ``J``, is added
    with the weight ``share``, or stands alone.
    """
    usable = raw > 0
    whitened = torch.where(usable, ratio(residual, raw), 1).clamp(min=1e-15).log().mean(-1)
    if density is None:
        return whitened.mean()
    information = ratio(ratio(density, torch.maximum(residual, 1e-15 * raw)).sum(-1), ratio(density, raw).sum(-1))
    return (share * whitened - torch.where(usable.any(-1), information, 1).log()).mean()


def figures_of_merit(
    residual: Tensor, raw: Tensor, scale: Tensor, framing: Framing, density: Tensor | None
) -> dict[str, float]:
    """Validation figures under their TensorBoard tags, from standardised mean ``|Y|²``, averaged over targets."""
    psd = residual.clamp(min=0) * torch.as_tensor(framing.density_scale, device=residual.device)
    figures = {
        "loss/validation": residual_loss(residual, raw, density),
        "rms/validation": ((psd[:, 2:].sum(-1) / framing.seconds).sqrt() * scale).mean(),
    }
    if density is not None:
        figures["resolution/validation"] = (amplitude_variance(psd, density).sqrt() * scale).mean()
    return {tag: float(value) for tag, value in figures.items()}
