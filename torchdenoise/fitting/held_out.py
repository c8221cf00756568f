"""Which samples are held out, and what each candidate leaves of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdenoise.cleaning.blocks import Block, Cleaner
from torchdenoise.fitting.candidates import (
    ALL_NAMES,
    DEFAULT,
    NOTHING,
    UNCHECKED,
    Candidates,
    solve_candidates,
    support_of,
    with_drift_checked,
)
from torchdenoise.fitting.models import model_with
from torchdenoise.fitting.tap_candidates import OFF_CENTRE
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.solvers.filters import Filter
from torchdenoise.solvers.spectra import Spectra
from torchdenoise.sources import Excerpt, Source, SourceView, Span, pieces_of, sample_count, segment_of, split
from torchdenoise.threads import threaded

# Each round holds out another quarter of the data, or a bounded sample of that quarter.
ROUNDS = 4
# So many held-out samples tell a difference of about a percent.
ENOUGH_SAMPLES = 2**16
# A round's sample is spread over up to so many stretches. Each spans this many windows, as it costs two more.
MAX_STRETCHES, STRETCH_WINDOWS = 4, 2


def held_out_rounds(source: Source, length: int) -> list[list[Span]]:
    """Return the spans that each round holds out, for windows of up to ``length`` samples. The latest come first."""
    total = sample_count(source)
    samples = min(total // ROUNDS, max(ENOUGH_SAMPLES, STRETCH_WINDOWS * length))
    # Cutting a short recording into more pieces would leave no room for windows between them.
    is_long = total > MAX_STRETCHES * ENOUGH_SAMPLES
    stretches = int(np.clip(samples // (STRETCH_WINDOWS * length), 1, MAX_STRETCHES)) if is_long else 1
    part, size = total // (ROUNDS * stretches), samples // stretches
    rounds = []
    for quarter in reversed(range(ROUNDS)):
        firsts = [(ROUNDS * stretch + quarter) * part + (part - size) // 2 for stretch in range(stretches)]
        size = max(size, source.event_length or 0)
        rounds.append([span for first in firsts for span in split(split(source, first)[1], size)[0].segments])
    return [spans for spans in rounds if spans]


@dataclass(frozen=True)
class Cleaned:
    """One target's held-out samples, as each candidate leaves them.

    Attributes:
        versions: By candidate, the ``spans`` laid end to end. Those of ``NOTHING`` are the samples as they came.
    """

    spans: list[Span] = field(default_factory=list)
    versions: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def untouched(cls, source: Source, spans: list[Span], *names: str) -> Cleaned:
        """Return a source's one target as it came, also under these ``names``."""
        parts = [source.read_targets(block.start, block.stop)[0] for block in blocks_of(source, spans)]
        return cls(spans, dict.fromkeys((NOTHING, *names), torch.cat(parts).detach().double().cpu().numpy()))

    @property
    def segments(self) -> list[Span]:
        """Where each span lies in the ``versions``."""
        edges = np.cumsum([0, *(stop - start for start, stop in self.spans)]).tolist()
        return list(zip(edges, edges[1:], strict=False))

    @property
    def live_samples(self) -> int:
        return int(np.isfinite(self.versions[NOTHING]).sum()) if self.spans else 0

    def followed_by(self, later: Cleaned, stand_in: str) -> Cleaned:
        """Join two rounds. A candidate that one of them had no reason for is the ``stand_in`` there."""
        parts = [part for part in (self, later) if part.spans]
        names = dict.fromkeys(name for part in parts for name in part.versions)
        versions = {
            name: np.concatenate([part.versions.get(name, part.versions[stand_in]) for part in parts]) for name in names
        }
        return Cleaned(self.spans + later.spans, versions)


@dataclass(frozen=True)
class _Repeated(SourceView):
    """A source's one target, as many times as there are candidates for it."""

    copies: int

    def read_targets(self, start: int, stop: int) -> Tensor:
        return self.source.read_targets(start, stop).double().expand(self.copies, -1)

    def select(self, targets: Sequence[int]) -> _Repeated:
        return replace(self, copies=len(targets))


def blocks_of(source: Source, spans: list[Span]) -> Iterator[Block]:
    """Yield each span with the data around it as its context. Records that follow each other are one block."""
    if source.event_length:
        return (Block(*span, span) for span in pieces_of(spans, sample_count(Excerpt(source, spans))))
    return (Block(*span, segment_of(source, span[0])) for span in spans)


@torch.no_grad()
def denoised(model: Denoiser, source: Source, spans: list[Span]) -> np.ndarray:
    """Return what ``denoise`` gives in these spans, ``[target, sample]``. A filter that does harm is left to do so."""
    cleaner = Cleaner(model, guard=True, heeds_harm=False)
    return torch.cat([cleaner.block(source, block)[0] for block in blocks_of(source, spans)], -1).double().cpu().numpy()


@dataclass(frozen=True)
class Trial:
    """Candidates that were solved without some samples, and what each leaves of those, guard included.

    Attributes:
        sensors: The model that the candidates go into. It is None if no target has enough windows for any.
    """

    candidates: Candidates
    sensors: Denoiser | None
    cleaned: list[Cleaned]

    @classmethod
    @torch.no_grad()
    def of(cls, spectra: Spectra, length: int, names: Collection[str] = ALL_NAMES) -> Trial:
        """Solve the default and the other ``names`` for a model of ``length`` taps, and clean ``spectra.held_out``."""
        candidates = solve_candidates(spectra, length, names)
        sensors = candidates.sensor_model(spectra, length)
        unchecked, candidates = candidates, with_drift_checked(spectra, candidates, sensors)
        for before, after in zip(unchecked.filters, candidates.filters, strict=True):
            if UNCHECKED in names and before and before[DEFAULT] is not after[DEFAULT]:
                after[UNCHECKED] = before[DEFAULT]
        return cls(candidates, sensors, _clean_held_out(spectra, candidates, sensors))


def cleaned_in_turn(
    spectra: Spectra, length: int, rounds: list[list[Span]], names: Collection[str] = ALL_NAMES
) -> list[Cleaned]:
    """Hold out each round in turn. Where too few windows are left for a fit, the samples stay as they are."""
    cleaned = [Cleaned() for _ in spectra.targets]
    for spans in rounds:
        for row, own in enumerate(Trial.of(spectra.without(spans), length, names).cleaned):
            own = own if own.spans else Cleaned.untouched(spectra.windows.source.select([row]), spans, DEFAULT)
            cleaned[row] = cleaned[row].followed_by(own, DEFAULT)
    return cleaned


def _clean_held_out(spectra: Spectra, candidates: Candidates, sensors: Denoiser | None) -> list[Cleaned]:
    if sensors is None:
        return [Cleaned() for _ in spectra.targets]
    spans: list[Span] = [(start, stop) for start, stop in spectra.held_out.tolist()]
    centre = support_of(spectra, sensors.framing.length).future

    def clean(target: int) -> Cleaned:
        filters = candidates.filters[target]
        if not filters:
            return Cleaned()
        source = spectra.windows.source.select([target])
        versions = dict(Cleaned.untouched(source, spans).versions)
        for future, own in _by_placement(filters, centre).items():
            scale = spectra.windows.target_scale[target]
            model = model_with(sensors, list(own.values()), list(own), scale, future, spectra.framing.length)
            versions |= dict(zip(own, denoised(model, _Repeated(source, len(own)), spans), strict=True))
        return Cleaned(spans, versions)

    return list(threaded(clean, spectra.targets))


def _by_placement(filters: dict[str, Filter], future: int) -> dict[int, dict[str, Filter]]:
    """Group filters by the look-ahead of the model that can hold them."""
    groups: dict[int, dict[str, Filter]] = {}
    for name, fitted in filters.items():
        groups.setdefault(fitted.future if name == OFF_CENTRE else future, {})[name] = fitted
    return groups
