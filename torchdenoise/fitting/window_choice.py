"""``window="auto"``: fit at several lengths and keep the one that cleans later data best."""

import torch
from torch import Tensor

from torchdenoise.errors import InputError
from torchdenoise.estimation.options import FitOptions
from torchdenoise.fitting.solvers import fit_source
from torchdenoise.nn.cleaning import clean_blocks
from torchdenoise.nn.losses import residual_loss, signal_density
from torchdenoise.pulses.template import checked_template
from torchdenoise.sources import Source, sample_count, split
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing, power, window_spectra

MAX_SAMPLES = 2**22
MAX_TARGETS = 4
LONGEST = 2**16
MAX_WINDOWS = 1024
# Windows whose losses are within this of the lowest are tied, and the middle one of them is the safest.
MARGIN = 0.003


def choose_window(source: Source, fs: float, options: FitOptions) -> tuple[Framing, list[list[float]]]:
    """The framing, and each length tried in seconds with its held-out loss."""
    sample = split(source.select(range(min(MAX_TARGETS, len(source.target_names)))), MAX_SAMPLES)[0]
    train, test = split(sample, 3 * sample_count(sample) // 4)
    room = min(max((stop - start for start, stop in part.segments), default=0) for part in (train, test))
    longest = min(LONGEST, room // 4)
    if longest < MIN_WINDOW_SAMPLES:
        raise InputError(f"{sample_count(source)} samples are too few to choose a window. Give more data.")
    lengths = [2**k for k in range(longest.bit_length() - 1, 1, -1)][:10]
    lengths = [length for length in lengths if length >= min(64, lengths[0])][::-1]
    scoring = Framing(min(lengths[-1], max(16, room // 16)), fs)
    quick = options.closed_form
    powers, failure = {}, None
    for length in lengths:
        try:
            model = fit_source(split(train, MAX_WINDOWS * length // 2)[0], Framing(length, fs), quick)
        except InputError as error:
            failure = error
            continue
        cleaned = [block for _, block, _ in clean_blocks(model, test, block_samples=MAX_SAMPLES)]
        frames = [scoring.frames(block) for block in cleaned if block.shape[-1] >= scoring.length]
        powers[length] = power(window_spectra(torch.cat(frames, 1).double() / model.target_scale[:, None, None]))
    if not powers:
        raise failure or InputError("No window fits these data. Give one in seconds.")
    losses = _losses(powers, scoring, options)
    tied = [length for length, loss in losses.items() if loss <= min(losses.values()) + MARGIN]
    return Framing(tied[len(tied) // 2], fs), [[length / fs, loss] for length, loss in losses.items()]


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
    return {length: float(residual_loss(psd, spectra[0], density)) for length, psd in zip(powers, spectra, strict=True)}
