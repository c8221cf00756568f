"""Telling a heater's pulses and fast ones from the particles', so that each family gets a shape of its own.

One flexible shape has been learned for all pulses. Each clear pulse is then placed by its rise and its decay. Pulses
form a family if they are a pulser's, or if they cluster apart from others of the same size. A shape that only changes
with the size, as a saturating detector's does, is one family.

A pulse of another shape may have been fitted as several transients. The largest of those is called their leader, and
the others its patches.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.pulses.engine.noise_model import InverseCovariance
from torchdenoise.pulses.events.stretching import MOST_STRETCH, Stretch, Stretcher
from torchdenoise.pulses.model.fit_quality import Tolerance
from torchdenoise.pulses.model.fitted import STEP, Pulses, Seeds
from torchdenoise.pulses.model.fitter import Family
from torchdenoise.pulses.model.learning import FIRST_MISFIT, Learned
from torchdenoise.pulses.model.recognition import MIN_PULSES
from torchdenoise.pulses.model.sample import Sample
from torchdenoise.pulses.model.search import pairs_within
from torchdenoise.pulses.model.shape import PulseShape
from torchdenoise.pulses.model.template import baseline, moved
from torchdenoise.sources import evenly

# In σ: smaller pulses do not show their shape. So many larger ones are enough.
CLEAR_SIZE, MOST_PULSES = 15.0, 400
# In pulse widths: how much of the data is fitted before and after an onset, and how far a pulse's patches reach.
BEFORE, AFTER, PATCHES = 2, 8, 6
# Distances are shares of a pulse. A family's members agree to this share and this many σ, and to this share of their
# distance from the mean shape, which stretching follows only roughly.
SPREAD, SPREAD_SIGMAS, ROUGHNESS = 0.01, 3.5, 0.1
# A pulser is a family of its own if it lies this far from all others. Families lie this many σ of their pulses apart.
SEPARATION, SEPARATION_SIGMAS = 0.02, 4.0
# Any other family must lie this far away. Neighbouring lines of a saturating sensor can differ by half of that.
CLUSTER_SEPARATION = 0.1
# The middle between two families holds at most this share of the smaller one's count.
GAP_SHARE = 0.25
# A stretched pulse takes the place of several, or of a step, if it leaves no more than this share of itself.
STRETCH_MISFIT = 0.1
MAX_CLUSTERS, MAX_FAMILIES = 12, 4


@dataclass(frozen=True)
class _Placed:
    """Clear pulses. Each has its row in the table, the rows that it replaces, its place and that place's error."""

    rows: np.ndarray
    patches: list[np.ndarray]
    fits: list[Stretch]
    points: np.ndarray
    errors: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.abs([fit.size for fit in self.fits])

    def centre(self, members: np.ndarray) -> np.ndarray:
        return np.asarray(np.average(self.points[members], 0, self._weights(members)))

    def mean_stretch(self, members: np.ndarray) -> np.ndarray:
        return np.asarray(np.median([self.fits[row].logs for row in self._precise_half(members)], axis=0))

    def _precise_half(self, members: np.ndarray) -> np.ndarray:
        return members[np.argsort(-self._weights(members))[: max(MIN_PULSES, len(members) // 2)]]

    def _weights(self, members: np.ndarray) -> np.ndarray:
        """Precise pulses count most, but those far from the median not at all."""
        offsets = np.linalg.norm(self.points[members] - np.median(self.points[members], 0), axis=1)
        variances = self.errors[members] ** 2 + SPREAD**2
        return np.asarray(1 / variances / (1 + (offsets**2 / (SPREAD_SIGMAS**2 * variances)) ** 2))


def family_start(
    sample: Sample, learned: Learned, is_pulser: np.ndarray, template: np.ndarray | None, onset: int | None
) -> tuple[list[Family], Seeds] | None:
    """Return rough shapes and labelled pulses from which to learn several families, or None if the known ones stand.

    Args:
        is_pulser: Marks the pulser's among the learned pulses.
        template: The particles' shape, if it was given.
        onset: In records, the sample at which their pulses begin.
    """
    shape, table = learned.fitter.shape, learned.pulses.with_steps_as_rows()
    width = shape.marks.rise + shape.marks.decay
    before, after = BEFORE * width + shape.marks.onset, AFTER * width
    if onset is not None:
        room = sample.segments[0][1] - sample.segments[0][0] - onset
        before, after = min(before, onset - onset // 4), min(after, room - room // 8)
    if before <= shape.marks.rise or after <= width:
        return None
    inverse = InverseCovariance.of_whitener(learned.fitter.whitener, before + after)
    stretcher = Stretcher(shape.template(before + after, before), inverse)
    placed = _place(sample, learned, stretcher, before)
    is_pulser = np.pad(is_pulser, (0, len(table) - len(is_pulser)))
    of_pulser = is_pulser[placed.rows]
    groups = _groups(placed, np.flatnonzero(~of_pulser))
    if groups and template is not None:
        # The template is placed like a pulse that is far above the noise.
        large_pulse = CLEAR_SIZE**2 * table.resolution * moved(_like(template, shape), before + after, before)
        given = stretcher.fit(large_pulse).place
        groups.insert(0, groups.pop(int(np.argmin([np.linalg.norm(placed.centre(own) - given) for own in groups]))))
    groups = _with_pulser(placed, groups[:MAX_FAMILIES], np.flatnonzero(of_pulser))
    known = int((np.bincount(learned.pulses.family) >= MIN_PULSES).sum())
    # Pulses of another family that have strayed among the particles pull their shape away from its own cluster.
    is_mixed = len(groups) > 1 and np.linalg.norm(placed.centre(groups[0])) > SEPARATION
    # The first look saw only a rough shape, and may have split what is one family.
    was_split_wrongly = len(groups) == 1 and (table.family[placed.rows[groups[0]]] > 0).sum() > max(
        MIN_PULSES, (table.family > 0).sum() / 2
    )
    if len(groups) <= max(1, known) and not is_mixed and not was_split_wrongly:
        return None
    logs = [placed.mean_stretch(members) for members in groups]
    lengths = [before + round(max(1, np.exp(own[1])) * len(shape.mean)) for own in logs]
    shapes = [PulseShape.of(stretcher.shape(own, length)) for own, length in zip(logs, lengths, strict=True)]
    if template is not None:
        shapes[0] = PulseShape.of(_like(template, shape))
    families = [Family(own, Tolerance(FIRST_MISFIT)) for own in shapes]
    return families, _seeds(table, is_pulser, placed, groups)


def _like(template: np.ndarray, shape: PulseShape) -> np.ndarray:
    """Return the template with the sign and the height of a learned shape."""
    pulse = template - baseline(template)
    return np.asarray(pulse * shape.sign / pulse[np.abs(pulse).argmax()])


def _place(sample: Sample, learned: Learned, stretcher: Stretcher, before: int) -> _Placed:
    """Fit a stretched pulse to each clear pulse or step that is the largest in its surroundings."""
    pulses, marks = learned.pulses, learned.fitter.shape.marks
    table, width = pulses.with_steps_as_rows(), marks.rise + marks.decay
    # A step that points the pulses' way may be a slower pulse.
    heights = np.where(table.family == STEP, table.amplitude * learned.fitter.shape.sign, np.abs(table.amplitude))
    order = np.argsort(table.onsets)
    row, other = pairs_within(table.onsets, table.onsets[order], PATCHES * width)
    other = order[other]
    is_near = (row != other) & (table.onsets[other] > table.onsets[row] - width)
    row, other = row[is_near], other[is_near]
    is_leader = (heights > CLEAR_SIZE * pulses.resolution * table.level) & table.is_inside
    starts = table.onsets - before
    is_leader &= (starts >= table.segments[:, 0]) & (starts + stretcher.length <= table.segments[:, 1])
    rows, patches, fits, taken = [], [], [], np.zeros(len(table), dtype=bool)
    leaders = evenly(np.flatnonzero(is_leader), MOST_PULSES)
    for leader in leaders[np.argsort(-heights[leaders])].tolist():
        near = other[row == leader]
        near = near[~taken[near] & (np.abs(heights[near]) < heights[leader])]
        outcome = None if taken[leader] else _as_one_pulse(sample, learned, table, stretcher, before, leader, near)
        if outcome is not None and outcome[0].gain > CLEAR_SIZE**2 and abs(outcome[0].logs).max() < MOST_STRETCH:
            taken[outcome[1]] = True
            rows.append(leader)
            fits.append(outcome[0])
            patches.append(outcome[1])
    points = np.reshape([fit.place for fit in fits], (-1, 2))
    errors = table.level[rows] / np.abs([fit.size for fit in fits]).clip(1)
    return _Placed(np.array(rows, dtype=np.int64), patches, fits, points, errors)


def _as_one_pulse(
    sample: Sample, learned: Learned, table: Pulses, stretcher: Stretcher, before: int, leader: int, near: np.ndarray
) -> tuple[Stretch, np.ndarray] | None:
    """Return the fit of a transient, and those of the ``near`` ones that only patch up its shape."""
    start = int(table.onsets[leader]) - before
    stop, pulses = start + stretcher.length, learned.pulses
    residual = sample.values[start:stop] - pulses.signal(start, stop) - pulses.baseline(start, stop)
    if not np.isfinite(residual).all():
        return None

    def chi2_of(values: np.ndarray) -> float:
        return float(stretcher.inverse.times(values) @ (values - values[0]))

    def fitted_with(rows: np.ndarray) -> tuple[Stretch, bool]:
        """Fit one pulse to these rows together, and tell whether it does as well as they did."""
        own = Pulses.join([table[rows]]).with_steps_apart()
        event = residual + own.signal(start, stop) + own.baseline(start, stop)
        fit = stretcher.fit(event)
        if len(rows) == 1 and table.family[leader] != STEP:
            return fit, True
        prices = (len(rows) - 1) * (learned.fitter.threshold * table.level[leader]) ** 2
        return fit, chi2_of(event) - fit.gain < chi2_of(residual) + prices + STRETCH_MISFIT**2 * fit.gain

    for others in (near, near[:0]) if len(near) else (near,):
        fit, is_as_good = fitted_with(np.r_[leader, others])
        if is_as_good:
            return fit, others
    return None


def _clusters(placed: _Placed, rows: np.ndarray) -> list[np.ndarray]:
    """Gather the pulses around the most precise ones. The largest cluster comes first."""
    points, errors = placed.points[rows], placed.errors[rows]
    nearest, distance = np.full(len(rows), -1), np.full(len(rows), np.inf)
    count = 0
    for seed in np.argsort(errors).tolist():
        if nearest[seed] >= 0 or count == MAX_CLUSTERS:
            continue
        own = np.linalg.norm(points - points[seed], axis=1)
        reach = SPREAD + SPREAD_SIGMAS * np.hypot(errors, errors[seed]) + ROUGHNESS * np.linalg.norm(points[seed])
        members = (own < reach) & (own < distance)
        if members.sum() >= MIN_PULSES:
            nearest[members], distance[members], count = count, own[members], count + 1
    clusters = [rows[nearest == index] for index in range(count)]
    return sorted((own for own in clusters if len(own) >= MIN_PULSES), key=len, reverse=True)


def _groups(placed: _Placed, rows: np.ndarray) -> list[np.ndarray]:
    """Join the clusters that nothing tells apart. The largest group comes first."""
    groups: list[np.ndarray] = []
    for cluster in _clusters(placed, rows):
        alike = [index for index, group in enumerate(groups) if not _are_apart(placed, rows, cluster, group)]
        if alike:
            index = min(
                alike, key=lambda own: float(np.linalg.norm(placed.centre(groups[own]) - placed.centre(cluster)))
            )
            groups[index] = np.r_[groups[index], cluster]
        else:
            groups.append(cluster)
    return sorted(groups, key=len, reverse=True)


def _are_apart(placed: _Placed, rows: np.ndarray, cluster: np.ndarray, group: np.ndarray) -> bool:
    """Whether two sets of pulses have different shapes at one size, with a gap between them among all the ``rows``."""
    axis = placed.centre(cluster) - placed.centre(group)
    separation = float(np.linalg.norm(axis))
    is_precise = placed.errors < separation / SEPARATION_SIGMAS
    cluster, group, rows = (members[is_precise[members]] for members in (cluster, group, rows))
    fewest = min(len(cluster), len(group))
    if separation < CLUSTER_SEPARATION or fewest < MIN_PULSES:
        return False
    between = np.linalg.norm(placed.points[rows] - placed.centre(group) - axis / 2, axis=1) < separation / 4
    has_gap = between.sum() <= GAP_SHARE * fewest
    return bool(
        has_gap and (_differs_from_sides(placed, cluster, group) or _differs_from_sides(placed, group, cluster))
    )


def _differs_from_sides(placed: _Placed, members: np.ndarray, others: np.ndarray) -> bool:
    """Whether the members lie, in size, between ``others`` that are like each other and unlike them.

    A shape that only changes with the size cannot do that.
    """
    sizes = placed.sizes
    others = others[np.argsort(sizes[others])]
    above = np.searchsorted(sizes[others], sizes[members])
    is_between = (above > 0) & (above < len(others))
    own = placed.points[members[is_between]]
    lower, upper = placed.points[others[above[is_between] - 1]], placed.points[others[above[is_between]]]
    differs = np.linalg.norm(upper - lower, axis=1) < np.linalg.norm(own - (upper + lower) / 2, axis=1) / 2
    return bool(differs.sum() >= max(MIN_PULSES - 1, len(differs) / 2))


def _with_pulser(placed: _Placed, groups: list[np.ndarray], pulser: np.ndarray) -> list[np.ndarray]:
    """Add the pulser as a family of its own, or to the one whose shape it has."""
    if len(pulser) < MIN_PULSES or not groups:
        return groups
    for index, group in enumerate(groups):
        error = np.hypot(*((placed.errors[own] ** -2).sum() ** -0.5 for own in (group, pulser)))
        if np.linalg.norm(placed.centre(group) - placed.centre(pulser)) < max(SEPARATION, SEPARATION_SIGMAS * error):
            return [np.r_[own, pulser] if at == index else own for at, own in enumerate(groups)]
    return [*groups, pulser]


def _seeds(table: Pulses, is_pulser: np.ndarray, placed: _Placed, groups: list[np.ndarray]) -> Seeds:
    """Return the transients with the families' members labelled, and without what only patched those up."""
    onsets, amplitudes, family = table.onsets.copy(), table.amplitude, np.minimum(table.family, 0)
    keep = np.ones(len(table), dtype=bool)
    for index, members in enumerate(groups):
        for member in members.tolist():
            row, fit = placed.rows[member], placed.fits[member]
            onsets[row] += round(fit.shift)
            amplitudes[row], family[row] = fit.amplitude, index
            keep[placed.patches[member]] = False
    if (known := placed.rows[is_pulser[placed.rows]]).size:
        family[is_pulser] = np.bincount(family[known].clip(0)).argmax()
    return Seeds(onsets[keep], table.segments[keep, 0], amplitudes[keep], family[keep])
