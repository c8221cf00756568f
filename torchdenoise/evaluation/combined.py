"""The versions of several channels as those of one detector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchdenoise.errors import listing
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.metrics import Metrics, filtered_squares, leave_block_out
from torchdenoise.evaluation.responses import Cleaners
from torchdenoise.evaluation.scoring import on_timeline
from torchdenoise.evaluation.study import Study
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.io.lazy import by_rows
from torchdenoise.pulses.analysis import Analysis
from torchdenoise.pulses.channel import Channel, hints_of
from torchdenoise.pulses.engine.trace import Trace
from torchdenoise.pulses.joint.combiner import Combiner
from torchdenoise.pulses.joint.combining import learn_combiners
from torchdenoise.pulses.streams import PulseOptions, Streams
from torchdenoise.quality.live import live
from torchdenoise.quality.spans import merged
from torchdenoise.sources import Source, as_floats, pieces_of
from torchdenoise.spectral.jackknife import jackknife_error

# One combiner serves the versions that no sensor has cleaned, and another all the rest.
RAW, CLEANED = "raw", "cleaned"


def _traces(channels: Sequence[Streams]) -> dict[str, Trace]:
    """Return each version of all the channels, with the holes of any one of them."""
    first, known = channels[0], [Channel.of(own) for own in channels]
    holes, clipped = (merged(np.concatenate([getattr(own, key) for own in known])) for key in ("holes", "saturated"))
    # A channel that has no filter of its own takes part as it is.
    traces = {name: [own.versions.get(name, own.versions["raw"]) for own in channels] for name in first.versions}
    return {
        name: Trace(own, first.segments, bool(first.event_length), clipped).without(holes)
        for name, own in traces.items()
    }


def combiners_for(
    channels: Sequence[Streams], names: Sequence[str], options: PulseOptions, noise: Sequence[Streams] = ()
) -> dict[str, Combiner]:
    """Learn how to combine the raw channels, and those that the first one's reference has cleaned."""
    reference = channels[0].reference

    def chosen(streams: Sequence[Streams]) -> dict[str, Trace]:
        traces = _traces(streams)
        return {RAW: traces["raw"]} | ({} if reference == "raw" else {CLEANED: traces[reference]})

    traces = chosen(channels)
    hints = hints_of(options, channels[0])
    return learn_combiners(traces, list(traces)[-1], names, hints, chosen(noise) if noise else {})


def trained_combiners(
    train: Source,
    fs: float,
    rows: Sequence[int],
    reference: str,
    cleaners: Cleaners,
    study: Study,
    noise: Sequence[Streams] = (),
) -> dict[str, Combiner]:
    """Learn the combiners of some targets from the data that their filters were fitted on."""
    train, used = live(train, fs)[0], {name: own for name, own in cleaners.items() if name == reference}
    every = versions_of(train, fs, used, replace(study, floor=None), None)
    options = on_timeline(study.pulses, spooling.Timeline.of(train), fs)
    names = [train.target_names[row] for row in rows]
    return combiners_for([every[row] for row in rows], names, options, noise)


def combined(channels: Sequence[Streams], combiners: Mapping[str, Combiner]) -> Streams:
    """Return the first channel's streams, with every version combined."""
    first, versions = channels[0], {}
    for name, trace in _traces(channels).items():
        is_raw = name == "raw" or name in first.distortions
        stream = combiners.get(RAW if is_raw else CLEANED, combiners[RAW]).combined(trace).channels[0]
        spans = pieces_of(first.segments, spooling.PIECE)
        versions[name] = spooling.spool(stream[start:stop][None] for start, stop in spans)[0]
    return replace(
        first,
        versions=versions,
        guarded=merged(np.concatenate([own.guarded for own in channels])),
        parts=channels,
    )


def combining_figures(analysis: Analysis, names: Sequence[str]) -> Metrics:
    """Return the cleanest version's resolution over that of the first channel alone, on the same noise."""
    streams, choice = analysis.streams, analysis.noise_choice
    name, source = streams.reference, analysis.quiet or streams
    together, alone, noise = source.versions[name], source.parts[0].versions[name], analysis.noise[name]
    first = by_rows((len(noise),), float, lambda a, b: noise[a:b] + as_floats(alone[a:b]) - as_floats(together[a:b]))
    choice = replace(choice, versions={"together": noise, "alone": first})
    squares = [filtered_squares(choice, own, analysis.methods[name].filter) for own in choice.versions]
    ratio = np.sqrt(np.divide(*leave_block_out(np.nan_to_num(np.transpose(squares))).T))
    return {
        "channels": list(names),
        "resolution_ratio": float(ratio[0]),
        "resolution_ratio_error": jackknife_error(ratio),
    }


def gain_percent(figures: Metrics) -> tuple[float, float]:
    """Return the gain from combining and its error, which is at least a tenth of a point."""
    return 100 * (1 - figures["resolution_ratio"]), max(0.1, 100 * figures["resolution_ratio_error"])


def combining_sentence(figures: Metrics) -> str:
    first, *others = figures["channels"]
    gain, error = gain_percent(figures)
    return f"Combining {first} with {listing(others)} improves its resolution by {gain:.1f} ± {error:.1f}%."
