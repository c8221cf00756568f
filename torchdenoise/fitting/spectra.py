"""The third stage: the window, the features, and the veto's verdict on each window of the noise."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch

from torchdenoise.errors import InputError
from torchdenoise.fitting.pulses import PulseFit
from torchdenoise.fitting.scoring import KnownPulses
from torchdenoise.fitting.selection import MAX_SAMPLES, best_features
from torchdenoise.fitting.sensor_levels import has_moved, level_limits
from torchdenoise.fitting.validation import Shortage
from torchdenoise.fitting.window_choice import WindowChoice, choose_window, with_halves
from torchdenoise.nn.features import Features
from torchdenoise.solvers.closed_form import windows_needed
from torchdenoise.solvers.options import FitOptions
from torchdenoise.solvers.setup import Setup, set_up
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Source, sample_count, sample_of
from torchdenoise.spectral.convolution import fast_length
from torchdenoise.spectral.framing import MIN_WINDOW_SAMPLES, Framing
from torchdenoise.spectral.pulse import checked_template

# With a latency, the spectra's windows are this many times the filter's length: as wanted, and at least.
WANTED_LENGTHS, LEAST_LENGTHS = 8, 2
# They stay within these lengths in samples, and shrink until the data hold so many of them.
SHORTEST, LONGEST, WANTED_WINDOWS = 2**10, 2**16, 48
# With features that the trials leave out, "auto" takes at least so many samples, if the data hold so many such windows.
LEARNED_WINDOW, LEARNED_WINDOWS = 512, 64
# How the products are formed is chosen in windows of up to so many samples.
TRIAL_WINDOW = 2**13

# The filters of learned products, and the multiple of the sample rate at which those are formed.
Branches = tuple[torch.Tensor, int]


@dataclass(frozen=True)
class Measured:
    """Windows to fit on, for a filter of ``length`` taps.

    Attributes:
        choice: The lengths that ``window="auto"`` tried.
        is_last: Whether there is no other window to fall back on.
    """

    setup: Setup = field(repr=False)
    spectra: Spectra
    length: int
    choice: WindowChoice | None
    is_last: bool


def is_auto(window: float | str) -> bool:
    return isinstance(window, str) and window == "auto"


def spectra_length(source: Source, fs: float, window: float | str, options: FitOptions) -> int | None:
    """Return the samples in a window of the spectra, or None where that is still to be chosen."""
    if is_auto(window):
        return source.event_length and Framing.from_seconds(source.event_length / fs, fs).length
    length = Framing.from_seconds(window, fs).length
    if options.latency is None:
        return length
    room = max((stop - start for start, stop in source.segments), default=0)
    if source.event_length and room < LEAST_LENGTHS * length:
        raise InputError(
            f"With latency=, a filter can span half a record at most. Use window={room // 2 / fs:.3g} or less."
        )
    template = 0 if options.template is None else len(checked_template(options.template))
    wanted = min(LONGEST, max(WANTED_LENGTHS * length, SHORTEST, 2 * template))
    size = min(wanted, room, 2 * sample_count(source) // WANTED_WINDOWS)
    size = size if size == room else 2 ** max(0, size.bit_length() - 1)
    return max(size, LEAST_LENGTHS * length if source.event_length else fast_length(LEAST_LENGTHS * length))


def measure_spectra(pulses: PulseFit, window: float | str, options: FitOptions) -> Iterator[Measured]:
    """Yield the windows that were asked for, and then the shorter ones that may stand in if those are too few."""
    setup = pulses.setup
    if setup.options is not options:
        setup = set_up(setup.source, setup.fs, options, setup.mapper, setup.masked)
    size = spectra_length(setup.source, setup.fs, window, options)
    features = _features(setup, pulses.known, size or TRIAL_WINDOW)
    tried = replace(setup, options=options.first_look).features() if _has_untried_features(setup) else features
    choice = None if size else choose_window(setup, tried, pulses.known, _shortest_window(setup))
    if is_auto(window):
        share = 1 if options.latency is None else LEAST_LENGTHS
        sizes = [
            own for own in (choice.lengths if choice else with_halves(size or 0)) if own >= _shortest_window(setup)
        ]
        plans = [(own, own // share) for own in sizes or [_shortest_window(setup)]]
    else:
        assert size is not None
        length = Framing.from_seconds(window, setup.fs).length
        plans = [(own, length) for own in with_halves(size) if own == size or own >= LEAST_LENGTHS * length]
    for number, (size, length) in enumerate(plans, 1):
        framing, screened = Framing(size, setup.fs), pulses.screened
        if screened is None or setup is not pulses.setup or screened.framing != framing:
            screened = Spectra.of(setup, framing, features)
        elif features.products:
            screened = replace(screened, windows=setup.windows(framing, features))
        yield Measured(setup, screened, length, choice, number == len(plans))


def with_features(
    measured: Measured, pulses: PulseFit, choices: Sequence[FitOptions], branches: Branches | None
) -> Measured:
    """Return the same windows with these learned ``branches``, and with the products of the best of the ``choices``."""
    framing = measured.spectra.framing
    setups = [replace(measured.setup, options=options) for options in choices]
    rivals = [_features(setup, pulses.known, framing.length, branches) for setup in setups]
    best = best_features(measured.setup, pulses.known, rivals, framing.length)
    return replace(measured, setup=setups[best], spectra=Spectra.of(setups[best], framing, rivals[best]))


def _has_untried_features(setup: Setup) -> bool:
    """Whether the minibatch solver will train with features that the trials of the windows leave out."""
    options = setup.options
    has_more = options.learns_features or bool(options.products(len(setup.source.input_names)))
    return options.resolved_solver == "minibatch" and has_more


def _shortest_window(setup: Setup) -> int:
    """Return the fewest samples that a window must have for this kind of filter."""
    shortest = MIN_WINDOW_SAMPLES * (1 if setup.options.latency is None else LEAST_LENGTHS)
    if setup.options.trains_products_on_spectra:
        from torchdenoise.training.mixing import shortest_window

        return shortest_window(setup.options, setup.fs)
    if _has_untried_features(setup):
        # The trials do not see the coupling through those features. A detector's answer to it lasts like a pulse.
        template = 0 if setup.options.template is None else len(checked_template(setup.options.template))
        room = max((stop - start for start, stop in setup.source.segments), default=0)
        wanted = min(max(LEARNED_WINDOW, template), sample_count(setup.source) // LEARNED_WINDOWS, room // 2)
        return max(shortest, 2 ** max(0, wanted.bit_length() - 1))
    return shortest


@torch.no_grad()
def _features(setup: Setup, pulses: Sequence[KnownPulses], length: int, branches: Branches | None = None) -> Features:
    """Return the features, with their products formed as the held-out samples prefer.

    A detector's products neither alias nor feel a sensor's offset, but those of a digital device may do both.
    """
    options = setup.options
    products = options.products(len(setup.source.input_names))
    filters, given = branches or (None, options.oversample)
    features = setup.features(options.oversampling(setup.fs, given or 1), filters)
    if options.regularize == "none" or not products:
        return features
    features.follow_level(*level_limits(setup.source, features))
    rivals = [features]
    if given is None and options.oversampling(setup.fs, 2) > 1:
        rivals.append(copy.deepcopy(features))
        rivals[-1].oversample = max(map(len, products)) // 2 + 1
    if has_moved(sample_of(setup.source, MAX_SAMPLES), features):
        for rival in list(rivals):
            rivals.append(copy.deepcopy(rival))
            rivals[-1].follow_level([], 0)
    length = max(MIN_WINDOW_SAMPLES, min(length, TRIAL_WINDOW, sample_count(setup.source) // WANTED_LENGTHS))
    return rivals[best_features(setup, pulses, rivals, length)]


def too_few_windows(measured: Measured, shortage: Shortage) -> InputError:
    """Say why there is no filter, and what would give one."""
    spectra, source = measured.spectra, measured.setup.source
    framing, features, offered = spectra.framing, spectra.windows.features.count, len(spectra.windows)
    needed = windows_needed(spectra.options, features)
    what = f" of {source.target_names[shortage.target]!r}" if offered >= needed else ""
    message = f"window={framing.seconds:g} s leaves {shortage.usable if what else offered} usable windows{what} "
    message += f"for {features} features; {needed} are needed."
    if measured.length < framing.length:
        message = (
            f"With latency=, the spectra need windows of {LEAST_LENGTHS} times the filter's "
            f"{measured.length / framing.fs:g} s, so use at most half of any window named here: {message}"
        )
    if what:
        advice = "Use a shorter window or more data."
        return InputError(f"{message} The other {offered - shortage.usable} hold transients or missing data. {advice}")
    if source.event_length and source.event_length >= framing.length:
        return InputError(f"{message} Use more events or a shorter window.")
    longest = max((stop - start for start, stop in source.segments), default=0)
    fitting = 2 * longest // (needed + 2)
    shorter = f"window={fitting / framing.fs:.2g} or less, or " if fitting >= MIN_WINDOW_SAMPLES else ""
    return InputError(f"{message} Use {shorter}at least {(needed + 1) * framing.seconds / 2:g} s of unbroken data.")
