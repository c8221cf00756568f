"""``window="auto"``: fit at several lengths and keep the one that cleans later data best."""

import contextlib

import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.nn.cleaning import Block, Cleaner
from torchdenoise.nn.denoiser import Denoiser
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.pipeline.solvers import fit_source
from torchdenoise.pulses.model.template import checked_template
from torchdenoise.solvers.options import FitOptions
from torchdenoise.sources import Source, sample_count, split
from torchdenoise.spectral.cross_spectra import implied_cross_spectra, unpack_hermitian
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, ratio, window_spectra

MAX_SAMPLES = 2**22
MAX_TARGETS = 4
SHORTEST, LONGEST = 32, 2**16
MAX_WINDOWS = 1024
# Windows whose losses are within this of the lowest are tied, and the middle one of them is the safest.
MARGIN = 0.003
POWER_SHARE = 0.3
# Data of this many windows' length allow the correction. Past that much cramping, the response is still ringing.
FEW_LENGTHS, RINGING = 4.5, 0.1


@torch.no_grad()
def choose_window(source: Source, fs: float, options: FitOptions) -> tuple[Framing, list[list[float]]]:
    """The framing, and each length tried in seconds with its held-out loss."""
    sample = split(source.select(range(min(MAX_TARGETS, len(source.target_names)))), MAX_SAMPLES)[0]
    train, test = split(sample, 3 * sample_count(sample) // 4)
    span, room = (max((stop - start for start, stop in part.segments), default=0) for part in (train, test))
    longest = min(LONGEST, span // 3, room)
    if min(longest, room // 4) < MIN_WINDOW_SAMPLES:
        raise InputError(f"{sample_count(source)} samples are too few to choose a window. Give more data.")
    lengths = [2**k for k in range(longest.bit_length() - 1, 1, -1)][:12]
    lengths = [length for length in lengths if length >= min(SHORTEST, lengths[0] // 4)][::-1]
    scoring = Framing(min(lengths[-1], max(16, room // 16)), fs)
    quick = options.closed_form
    # With the data before them as context, or a long filter would be judged on its start.
    tested = [Block(*span, next(s for s in sample.segments if s[0] <= span[0] < s[1])) for span in test.segments]
    powers, failure, unit = {}, None, None
    for length in lengths:
        try:
            model = fit_source(split(train, MAX_WINDOWS * length // 2)[0], Framing(length, fs), quick)
        except InputError as error:
            failure = error
            continue
        cleaner = Cleaner(model, guard=True)
        cleaned = [cleaner.block(sample, block)[0] for block in tested]
        frames = [scoring.frames(block) for block in cleaned if block.shape[-1] >= scoring.length]
        # Each trial finds its own scale, from its own share of the data.
        unit = model.target_scale[:, None, None] if unit is None else unit
        powers[length] = power(window_spectra(torch.cat(frames, 1).double() / unit))
    if not powers:
        raise failure or InputError("No window fits these data. Give one in seconds.")
    losses = _losses(powers, scoring, options)
    tied = [length for length, loss in losses.items() if loss <= min(losses.values()) + MARGIN]
    best, samples = tied[len(tied) // 2], sample_count(sample)
    # The longest trials have too few windows to be corrected for ringing. A fit on all the data has enough.
    if 2 * best in losses and sample_count(train) < FEW_LENGTHS * 2 * best <= samples:
        with contextlib.suppress(InputError):
            best *= 1 + (cramping(fit_source(sample, Framing(best, fs), quick), samples) > RINGING)
    return Framing(best, fs), [[length / fs, loss] for length, loss in losses.items()]


def _losses(powers: dict[int, Tensor], scoring: Framing, options: FitOptions) -> dict[int, float]:
    """Compared on the same windows, without those that hold a pulse whichever filter cleans them."""
    stacked = torch.stack(list(powers.values())).nan_to_num(torch.inf)
    typical = stacked.median(2, keepdim=True).values.clamp(min=1e-300)
    loudness = (stacked / typical).mean(-1).amin(0)
    calm = (loudness <= 3 * loudness.quantile(0.25, -1, keepdim=True))[..., None]
    spectra = torch.where(calm, stacked, 0).sum(2)
    density = None
    if options.template is not None:
        density = signal_density(checked_template(options.template), scoring).to(spectra.device)
    # A sharp resonance can hold most of the power and few of the bins.
    totals = ratio(spectra[..., 2:].sum(-1), spectra[0, :, 2:].sum(-1))
    totals = torch.where(totals > 0, totals, 1).log().mean(-1)
    losses = (
        residual_loss(psd, spectra[0], density) + POWER_SHARE * total
        for psd, total in zip(spectra, totals, strict=True)
    )
    return dict(zip(powers, map(float, losses), strict=True))


@torch.no_grad()
def cramping(model: Denoiser, samples: int) -> float:
    """What the outer half of the taps predicts beyond chance, over what the filter leaves. Much asks for more taps."""
    length, statistics = model.framing.length, model.statistics
    outer = torch.fft.fftfreq(length, device=model.device).abs() > 0.25
    response = torch.fft.rfft(torch.fft.irfft(model.transfer_layer.response, length) * outer)
    predicted = (response.conj() * implied_cross_spectra(unpack_hermitian(statistics.packed_xx), response)).real.sum(-2)
    typical, total = (
        ratio(predicted, statistics.residual).mean(-1),
        ratio(predicted.sum(-1), statistics.residual.sum(-1)),
    )
    return float(typical.maximum(total).max()) - model.features.count * length / (2 * samples)
