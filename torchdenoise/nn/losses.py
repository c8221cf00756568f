"""The optimal-filter-weighted residual."""

from itertools import count

import torch
from torch import Tensor, nn

from torchdenoise.errors import InputError, positive
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, one_sided, power, ratio, window_spectra
from torchdenoise.spectral.pulse import hold_template
from torchdenoise.spectral.smoothing import coarsen, independent_bins

# Weight of the whitened residual beside the optimal filter's, so that bins without signal end up sane.
WHITENED_SHARE = 0.3
# Bins are pooled until each averages this many values. With fewer, training could win by emptying one bin.
MIN_AVERAGES = 8
# The penalty on the log of the power starts this far below the limit, and grows with its square this steeply.
RMS_MARGIN, STEEPNESS = 0.06, 5.0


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
    return residual_losses(residual, raw, density, share).mean()


def residual_losses(residual: Tensor, raw: Tensor, density: Tensor | None, share: float = WHITENED_SHARE) -> Tensor:
    """Return ``residual_loss`` for each spectrum of ``[..., frequency]``."""
    whitened = log_ratios(residual, raw).mean(-1)
    if density is None:
        return whitened
    information = ratio(ratio(density, torch.maximum(residual, 1e-15 * raw)).sum(-1), ratio(density, raw).sum(-1))
    return share * whitened - torch.where((raw > 0).any(-1), information, 1).log()


def rms_penalty(power_ratio: Tensor, limit: float | None) -> Tensor:
    """Return a term for the loss that holds the residual's RMS below ``limit`` times raw's, if there is a limit."""
    if limit is None:
        return torch.zeros_like(power_ratio)
    return STEEPNESS * ((power_ratio.clamp(min=1e-30) / limit**2).log() + RMS_MARGIN).relu().square()


def log_ratios(residual: Tensor, raw: Tensor) -> Tensor:
    """Return the log of the residual's power over raw's in each bin. It is zero where raw has no power."""
    return torch.where(raw > 0, ratio(residual, raw), 1).clamp(min=1e-15).log()


class OptimalFilterLoss(nn.Module):
    """A training loss for a residual in time.

    It is the log of the optimal filter's variance, plus a share of the mean log spectrum.

    Scaling the data only adds a constant. The spectrum is Welch's, over all leading axes together, in windows as
    long as the template, or as the residual if that is shorter.

    Args:
        whitened_share: The weight of the mean log spectrum. At 0, bands without signal are free to get louder.
    """

    template: Tensor

    def __init__(self, template: object, fs: float, whitened_share: float = WHITENED_SHARE) -> None:
        super().__init__()
        self.fs, self.whitened_share = positive("fs", fs, "Hz"), whitened_share
        hold_template(self, template)

    def forward(self, residual: Tensor) -> Tensor:
        """Return the loss of a residual of shape ``[..., samples]`` as one number."""
        psd, density = self._spectra(residual)
        loss = amplitude_variance(psd, density).log() + self.whitened_share * psd.log().mean()
        return loss.to(torch.promote_types(residual.dtype, torch.float32))

    def resolution(self, residual: Tensor) -> Tensor:
        """Return the optimal filter's σ in this noise, in the data's units."""
        return amplitude_variance(*self._spectra(residual)).sqrt()

    def _spectra(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        psd, framing, level = _pooled_psd(residual, len(self.template), self.fs)
        return psd, coarsen(signal_density(self.template.to(residual.device), framing)[1:], level)


class WhitenedLoss(nn.Module):
    """The mean log of a residual's spectrum in windows of so many seconds, for when there is no template."""

    def __init__(self, fs: float, window: float) -> None:
        super().__init__()
        self.framing = Framing.from_seconds(window, fs)

    def forward(self, residual: Tensor) -> Tensor:
        return _pooled_psd(residual, self.framing.length, self.framing.fs)[0].log().mean()


def _pooled_psd(residual: Tensor, longest: int, fs: float) -> tuple[Tensor, Framing, int]:
    """Return Welch's spectrum without its first bin, its framing, and the level at which its bins are pooled."""
    if residual.ndim == 0 or residual.shape[-1] < MIN_WINDOW_SAMPLES:
        raise InputError(f"residual has shape {tuple(residual.shape)}. Time is the last axis: [..., samples].")
    framing = Framing(min(longest, residual.shape[-1]), fs)
    frames = framing.frames(residual.double()).reshape(-1, framing.length)
    scale = torch.as_tensor(framing.density_scale, device=residual.device)
    psd = (power(window_spectra(frames)).mean(0) * scale)[1:]
    level = next(level for level in count() if len(frames) * independent_bins(level) >= MIN_AVERAGES)
    psd = ratio(coarsen(psd, level), coarsen(torch.ones_like(psd), level))
    return psd.clamp(min=torch.finfo(psd.dtype).tiny ** 0.25), framing, level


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
