"""The generalised least-squares fit of transients to whitened data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from torchdenoise.pulses.engine.model import Model
from torchdenoise.pulses.engine.shape import REPEATABILITY, SIZED, VARIATIONS
from torchdenoise.pulses.engine.trace import Stretches, unbroken
from torchdenoise.pulses.engine.transients import (
    COLUMNS,
    NO_ROWS,
    ROW,
    amplitudes,
    are_moving,
    by_shape,
    doubts,
    restarted,
)
from torchdenoise.quality.spans import pairs_within

# The pieces of data that a transient lies in, counted from its first sample. It is empty far from any hole.
Context = tuple[tuple[int, int], ...]
# Transients that have this many others between them hardly affect each other's errors.
MOST_INTERLEAVED = 24
# This share is added to the diagonal of the normal equations, for transients that the data cannot tell apart.
RIDGE = 1e-10
# Fits are repeated at most this often while times still move.
ITERATIONS = 5
# In pulse widths: transients within this distance of a change are fitted again at once.
NEAR = 4
# So many starts of pieces are whitened in one product, which is fast and fits the cache.
AMENDED_AT_ONCE = 32
# Noise is coarse if this share of the samples repeat the one before.
COARSE = 0.4


class Fit:
    """Some stretches of data with a gap before each, and the transients that have been fitted to them.

    Times count the samples of that layout. ``from_trace`` and ``to_trace`` convert rows.

    Attributes:
        rows: The transients, in order of time.
        residual: ``[channel, sample]``: what they leave of the whitened differences. It is 0 in the holes.
        is_joint: Whether all the rows were last fitted together.
    """

    def __init__(self, model: Model, stretches: Stretches) -> None:
        self.model = model
        self.spans = stretches.spans
        # A pulse that began before a span lies in the gap.
        self.gap = model.grid.lead + model.width
        self.values, self.starts = stretches.spaced(self.gap + model.grid.lead, model.reach + model.core)
        self.stops = self.starts + stretches.lengths
        self._tables: dict[tuple[int, Context], np.ndarray] = {}
        self.whiten()

    def whiten(self) -> None:
        """Start from the ``values`` as they are now, with no transient fitted."""
        differences = np.diff(self.values, prepend=np.nan)
        self.is_seen = np.asarray(np.isfinite(differences).all(0))
        self.is_coarse = bool((differences[0] == 0).sum() > COARSE * self.is_seen.sum())
        self.pieces = unbroken(differences)
        self.residual = self.by_piece(differences, lambda rows: self.model.noise.whitened(rows, 0))
        self.rows = np.zeros(0, ROW)
        self._signals: list[np.ndarray] = []
        self.is_joint = True

    def by_piece(self, samples: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function to the pieces between holes, those of one length at once."""
        result, lengths = np.zeros(samples.shape), self.pieces[:, 1] - self.pieces[:, 0]
        for length in np.unique(lengths).tolist():
            starts = self.pieces[lengths == length, 0]
            for start, piece in zip(starts.tolist(), function(windows(samples, starts, length)), strict=True):
                result[:, start : start + length] = piece
        return result

    def from_trace(self, rows: np.ndarray) -> np.ndarray:
        """Return those of the rows that lie in these stretches, on this layout's samples."""
        inside = rows["time"].clip(rows["start"], rows["stop"] - 1)
        span = np.searchsorted(self.spans[:, 0], inside, "right") - 1
        is_here = (span >= 0) & (inside < self.spans[span, 1])
        return _moved(rows[is_here], span[is_here], self.spans, np.c_[self.starts, self.stops])

    def to_trace(self, rows: np.ndarray) -> np.ndarray:
        return _moved(rows, np.searchsorted(self.starts, rows["start"]), np.c_[self.starts, self.stops], self.spans)

    def located(self, rows: np.ndarray) -> np.ndarray:
        """Give new rows the span that they lie in or before."""
        span = np.searchsorted(self.stops, rows["time"], "right").clip(max=len(self.stops) - 1)
        rows["start"], rows["stop"] = self.starts[span], self.stops[span]
        return rows

    def confined(self, rows: np.ndarray) -> np.ndarray:
        rows["time"] = np.where(rows["is_tail"], -np.inf, rows["time"]).clip(rows["start"] - self.gap, rows["stop"] - 1)
        return rows

    def contexts(self, rows: np.ndarray) -> Iterator[tuple[Context, np.ndarray]]:
        """Group transients by the holes around them."""
        order, reach, firsts = self.model.noise.order, self.model.reach, self.model.grid.firsts(rows["time"])
        low = np.searchsorted(self.pieces[:, 1], np.maximum(firsts, rows["start"]), "right")
        high = np.searchsorted(self.pieces[:, 0], np.minimum(firsts + reach, rows["stop"]))
        limits = np.r_[self.pieces, [[0, 0]]][low] - firsts[:, None]
        is_plain = (high > low) & (limits[:, 0] <= -order) & (limits[:, 1] >= reach)
        if is_plain.any():
            yield (), np.flatnonzero(is_plain)
        groups: dict[Context, list[int]] = defaultdict(list)
        pieces, others = self.pieces.tolist(), np.flatnonzero(~is_plain)
        for row, first, a, b in zip(
            *(own.tolist() for own in (others, firsts[others], low[others], high[others])), strict=True
        ):
            context = tuple((max(start - first, -order), min(stop - first, reach)) for start, stop in pieces[a:b])
            groups[context or ((0, 0),)].append(row)
        yield from ((context, np.array(members)) for context, members in groups.items())

    def widest_context(self, rows: np.ndarray) -> Context:
        """Return the one piece that reaches as far as any of these transients' own, on both sides."""
        order, reach, firsts = self.model.noise.order, self.model.reach, self.model.grid.firsts(rows["time"])
        start = max(-order, int((rows["start"] + 1 - firsts).min()))
        stop = min(reach, int((rows["stop"] - firsts).max()))
        return () if (start, stop) == (-order, reach) else ((start, stop),)

    def whitened(self, differences: np.ndarray, context: Context) -> np.ndarray:
        """Whiten transients as the data were whitened there."""
        if not context:
            return self.model.whitened(differences)
        white = np.zeros((*differences.shape[:-1], self.model.reach))
        white[..., : differences.shape[-1]] = differences[..., : self.model.reach]
        done = 0
        for start, stop in context:
            first = max(0, start)
            white[..., done:first] = 0
            white[..., first:stop] = self.model.noise.whitened(white[..., first:stop], first - start)
            done = stop
        white[..., done:] = 0
        return white

    def columns(self, rows: np.ndarray, count: int = COLUMNS) -> np.ndarray:
        """Return ``[transient, column, channel, sample]``, whitened. ``count`` is 2 to leave out the variations."""
        model = self.model
        columns = np.empty((len(rows), count, len(self.residual), model.reach))
        placed, is_amended = model.grid.place(rows["time"]), np.zeros(len(rows), dtype=bool)
        for shape, own in by_shape(rows):
            sized = model.shapes[shape].sized(rows["trial"][own])[:, : model.shapes[shape].terms]
            has_table = np.zeros(len(own), dtype=bool)
            for context, members in self.contexts(rows[own]):
                # Many transients among the same holes, as in records, are worth a table of their own.
                is_worth_it = count * len(members) >= COLUMNS * placed.shape[-1] or (shape, context) in self._tables
                if context and is_worth_it:
                    has_table[members] = True
                    _fill(columns, own[members], self.table(shape, context), sized[members], placed)
                elif context:
                    is_amended[own[members]] = True
            _fill(columns, own[~has_table], model.white[shape], sized[~has_table], placed)
        if is_amended.any():
            self._amend(columns, np.flatnonzero(is_amended), rows, placed)
        return columns

    def _amend(self, columns: np.ndarray, chosen: np.ndarray, rows: np.ndarray, placed: np.ndarray) -> None:
        """Empty some columns in the holes, and whiten them anew after each, until the filter has its full order."""
        model, rows = self.model, rows[chosen]
        order, reach, firsts = model.noise.order, model.reach, model.grid.firsts(rows["time"])
        differences = np.empty((len(rows), *columns.shape[1:-1], min(reach, model.grid.length)))
        for shape, own in by_shape(rows):
            sized = model.shapes[shape].sized(rows["trial"][own])[:, : model.shapes[shape].terms]
            _fill(differences, own, model.differences[shape][..., :reach], sized, placed[chosen])
        low = np.searchsorted(self.pieces[:, 0], np.maximum(firsts - order, rows["start"]))
        high = np.searchsorted(self.pieces[:, 0], np.minimum(firsts + reach, rows["stop"]))
        pairs = [(row, piece) for row in range(len(rows)) for piece in range(low[row], high[row])]
        lags = [int(self.pieces[piece, 0] - firsts[row]) for row, piece in pairs]
        lengths = [min(order, int(np.diff(self.pieces[piece])[0])) for _, piece in pairs]
        for batch in np.array_split(np.arange(len(pairs)), 1 + len(pairs) // AMENDED_AT_ONCE):
            heads = np.zeros((len(batch), *differences.shape[1:-1], max((lengths[pair] for pair in batch), default=1)))
            for head, pair in zip(heads, batch.tolist(), strict=True):
                _copy(differences[pairs[pair][0]], head, -lags[pair])
            for head, pair in zip(model.noise.whitened(heads, 0), batch.tolist(), strict=True):
                _copy(head[..., : lengths[pair]], columns[chosen[pairs[pair][0]]], lags[pair])
        samples = firsts[:, None] + np.arange(reach)
        is_seen = self.is_seen[samples] & (samples >= rows["start"][:, None]) & (samples < rows["stop"][:, None])
        for row, seen in zip(chosen.tolist(), is_seen, strict=True):
            columns[row] *= seen

    def table(self, shape: int, context: Context) -> np.ndarray:
        """Return a shape's table, whitened as the data were there."""
        if not context:
            return self.model.white[shape]
        if (shape, context) not in self._tables:
            differences, table = self.model.differences[shape], np.zeros(self.model.white[shape].shape)
            is_used = differences.any((1, 2, 3))
            table[is_used] = self.whitened(differences[is_used], context)
            self._tables[shape, context] = table
        return self._tables[shape, context]

    def under(self, rows: np.ndarray) -> np.ndarray:
        """Return ``[transient, channel, sample]``: the residual over each one's columns."""
        return windows(self.residual, self.model.grid.firsts(rows["time"]), self.model.reach)

    def signals(self, chosen: np.ndarray) -> np.ndarray:
        """Return the whitened signals of the ``rows`` at these indices."""
        return np.reshape([self._signals[row] for row in chosen.tolist()], (-1, len(self.residual), self.model.reach))

    def take(self, is_taken: np.ndarray) -> np.ndarray:
        """Return some of the ``rows``, and put their signals back into the residual."""
        firsts, reach = self.model.grid.firsts(self.rows["time"]).tolist(), self.model.reach
        for row in np.flatnonzero(is_taken).tolist():
            self.residual[:, firsts[row] : firsts[row] + reach] += self._signals[row]
        self._signals = [self._signals[row] for row in np.flatnonzero(~is_taken).tolist()]
        taken, self.rows = self.rows[is_taken], self.rows[~is_taken]
        self.is_joint &= not len(taken)
        return taken

    def put(self, rows: np.ndarray) -> None:
        """Fit these transients together to the residual, and add them to the ``rows``."""
        if not len(rows):
            return
        self.is_joint = not len(self.rows)
        rows = self.confined(rows)[np.argsort(rows["time"], kind="stable")]
        columns, firsts = self.columns(rows), self.model.grid.firsts(rows["time"])
        _solve(self.model, rows, columns, self.under(rows), firsts)
        made = (rows["coefficients"][:, None] @ columns.reshape(len(rows), COLUMNS, -1)).reshape(columns[:, 0].shape)
        # The columns of a tail are nearly alike, so only their sum tells its size.
        tails = rows["is_tail"]
        rows["lone"][tails] = (
            np.abs(amplitudes(rows[tails])) / np.linalg.norm(made[tails], axis=(1, 2)).clip(RIDGE)
            + RIDGE * self.model.resolution
        )
        for first, signal in zip(firsts.tolist(), made, strict=True):
            self.residual[:, first : first + signal.shape[-1]] -= signal
        joined, signals = np.concatenate([self.rows, rows]), [*self._signals, *made]
        order = np.argsort(joined["time"], kind="stable")
        self.rows, self._signals = joined[order], [signals[row] for row in order.tolist()]

    def refit(self, is_chosen: np.ndarray) -> None:
        self.put(restarted(self.model, self.take(is_chosen)))

    def replace(self, old: np.ndarray, new: np.ndarray = NO_ROWS) -> None:
        """Put ``new`` rows in the place of those at the indices ``old``, and fit their neighbours again."""
        if len(old):
            times = self.take(np.isin(np.arange(len(self.rows)), old))["time"]
            self.put(np.concatenate([restarted(self.model, self.take(self.near(times))), new]))
            self.converge()

    def converge(self) -> None:
        for _ in range(ITERATIONS):
            if not (is_moving := are_moving(self.model, self.rows)).any():
                return
            self.refit(self.near(self.rows["time"][is_moving]))

    def near(self, times: np.ndarray) -> np.ndarray:
        """Mark the ``rows`` that a change at these times affects most."""
        own, near = pairs_within(times, self.rows["time"], NEAR * self.model.width)
        return np.bincount(near[self.shares_span(times[own], near)], minlength=len(self.rows)) > 0

    def shares_span(self, times: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Mark the times that lie in the span of the row at the same place in the indices ``chosen``."""
        return np.asarray((times >= self.rows["start"][chosen] - self.gap) & (times < self.rows["stop"][chosen]))


def windows(samples: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Cut ``[channel, sample]`` into ``[start, channel, length]``."""
    return np.asarray(sliding_window_view(samples, length, axis=-1).swapaxes(0, 1)[starts])


def _moved(rows: np.ndarray, span: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    moved, shift = rows.copy(), (new[:, 0] - old[:, 0])[span]
    moved["time"] += shift
    moved["given"] += shift
    moved["start"], moved["stop"] = new[span].T
    return moved


def _copy(source: np.ndarray, target: np.ndarray, lag: int) -> None:
    """Copy the samples that overlap, with the source's first at the target's sample ``lag``."""
    first, last = max(0, lag), min(target.shape[-1], lag + source.shape[-1])
    if first < last:
        target[..., first:last] = source[..., first - lag : last - lag]


def _fill(columns: np.ndarray, chosen: np.ndarray, table: np.ndarray, sized: np.ndarray, placed: np.ndarray) -> None:
    """Make the columns at the rising indices ``chosen`` from their shape's table, with the weights of its trends."""
    if not len(chosen):
        return
    flat, placed, count = table.reshape(*table.shape[:2], -1), placed[chosen], columns.shape[1]
    # A copy would take as long as the product.
    is_whole = chosen[-1] - chosen[0] == len(chosen) - 1
    own = columns[chosen[0] : chosen[-1] + 1] if is_whole else np.empty((len(chosen), *columns.shape[1:]))
    out = own.reshape(len(chosen), count, -1)
    weights = (sized[:, None, :, None] * placed[:, :, None]).reshape(len(chosen), 2, -1)
    for column in range(2):
        np.matmul(weights[:, column], flat[: sized.shape[1]].reshape(weights.shape[-1], -1), out=out[:, column])
    for variation in range(count - 2):
        np.matmul(placed[:, 0], flat[SIZED + variation], out=out[:, 2 + variation])
    if not is_whole:
        columns[chosen] = own


def _solve(model: Model, rows: np.ndarray, columns: np.ndarray, data: np.ndarray, firsts: np.ndarray) -> None:
    """Fill in the coefficients of the ``rows``, their errors and their shapes' deviations."""
    count = len(rows)
    flat = columns.reshape(count, COLUMNS, -1)
    grams = flat @ flat.swapaxes(1, 2)
    right = (flat @ data.reshape(count, -1, 1))[..., 0]
    # A transient that lies wholly in a hole still needs a scale.
    least = RIDGE / model.resolutions[rows["shape"]] ** 2
    grams += np.eye(COLUMNS) * (RIDGE * np.diagonal(grams, axis1=1, axis2=2) + least[:, None])[:, None]
    rows["lone"] = grams[:, 0, 0] ** -0.5

    scale = np.maximum(np.abs(rows["trial"]), np.minimum(rows["lone"], model.resolutions[rows["shape"]]))
    usual, allowed = _usual_deviations(model, rows)
    priors = priors_of(model, rows) * (rows["level"] / scale)[:, None, None] ** 2
    right[:, 1] += priors[:, 1, 1] * rows["trial"] * np.nan_to_num(rows["given"] - rows["time"])

    band = _band(grams + priors, columns, firsts, rows["stop"])
    factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
    # One solve gives the errors of every so-manyth transient, since those that do not overlap hardly affect each other.
    interleaved = min(2 * (len(band) // COLUMNS) - 1, count, MOST_INTERLEAVED)
    probes = np.zeros((count, COLUMNS, 1 + interleaved))
    probed = np.arange(count), 0, 1 + np.arange(count) % interleaved
    probes[..., 0] = right
    probes[probed] = 1 / rows["lone"]
    solved = linalg.cho_solve_banded((factor, True), probes.reshape(count * COLUMNS, -1), check_finite=False)
    solved = solved.reshape(probes.shape)
    rows["coefficients"] = solved[..., 0]
    rows["error"] = np.sqrt(np.maximum(solved[probed], rows["lone"]) * rows["lone"])
    # The fit also takes the noise that looks like a transient. Subtracting a draw instead leaves its true spectrum.
    # Random signs have a Gaussian's variance, and add less scatter to that spectrum.
    draws = np.random.default_rng(count).choice([-1.0, 1.0], (count * COLUMNS, 1))
    draws = linalg.lapack.dtbtrs(factor, draws, "L", "T")[0].reshape(count, COLUMNS)
    rows["drawn"] = rows["coefficients"] + draws * rows["level"][:, None]
    varied = rows["coefficients"][:, 2:]
    rows["prior_chi2"] = np.einsum("ti,tij,tj->t", varied, priors[:, 2:, 2:], varied) / rows["level"] ** 2
    rows["fitted_level"] = rows["level"]
    rows["apart"] = np.sqrt(np.linalg.inv(grams + priors)[:, 0, 0])
    _measure_deviations(rows, grams, priors, usual, allowed)


def priors_of(model: Model, rows: np.ndarray) -> np.ndarray:
    """Return ``[transient, column, column]``: how firmly each keeps its time and shape, for an amplitude of 1."""
    priors = np.zeros((len(rows), COLUMNS, COLUMNS))
    jitter = np.where(np.isfinite(rows["given"]), rows["jitter"], model.rise)
    priors[:, 1, 1] = jitter.clip(1e-3) ** -2 * ~rows["is_tail"]
    freedom = rows["freedom"][:, None, None] ** 2 - 0.99 * REPEATABILITY**2
    priors[:, 2:, 2:] = np.linalg.inv(_usual_deviations(model, rows)[1] + freedom * np.eye(VARIATIONS))
    return priors


def _usual_deviations(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of each shape's deviations as it was measured, and with the doubt about the shape."""
    usual = np.array([shape.scatter for shape in model.shapes])[rows["shape"]]
    return usual, usual + doubts(model, rows)[:, None, None] ** 2 * np.eye(VARIATIONS)


def _band(diagonal: np.ndarray, columns: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the normal equations in LAPACK's lower banded form."""
    count, reach = len(columns), columns.shape[-1]
    ends = np.minimum(np.searchsorted(firsts, firsts + reach), np.searchsorted(stops, stops, "right"))
    later = ends - np.arange(count)
    blocks = np.zeros((count, COLUMNS, later.max() + 1, COLUMNS))
    blocks[:, :, 0] = diagonal
    for channel in columns.transpose(2, 0, 1, 3):
        for row in np.flatnonzero(later > 1).tolist():
            for step, lag in enumerate((firsts[row + 1 : ends[row]] - firsts[row]).tolist(), 1):
                blocks[row, :, step] += channel[row, :, lag:] @ channel[row + step, :, : reach - lag].T
    blocks = blocks.reshape(count, COLUMNS, -1)
    width = COLUMNS * later.max()
    band = np.stack([blocks[:, column, column : column + width] for column in range(COLUMNS)], axis=1)
    return band.reshape(-1, width).T


def _measure_deviations(
    rows: np.ndarray, grams: np.ndarray, priors: np.ndarray, usual: np.ndarray, allowed: np.ndarray
) -> None:
    """Undo the prior on each shape's deviations, with its amplitude and time free and its neighbours held."""
    noise = np.linalg.inv(grams)[:, 2:, 2:]
    fitted = rows["coefficients"][:, 2:, None]
    amplitude = np.copysign(np.maximum(np.abs(amplitudes(rows)), rows["lone"]), amplitudes(rows))[:, None, None]
    deviation = (fitted + noise @ priors[:, 2:, 2:] @ fitted) / amplitude
    noise = noise * (rows["level"][:, None, None] / amplitude) ** 2
    precision = np.linalg.inv(noise + allowed)
    rows["deviation"] = deviation[..., 0]
    rows["deviation_noise"] = np.diagonal(noise, axis1=1, axis2=2)
    rows["unlike"] = (deviation.swapaxes(1, 2) @ precision @ deviation)[:, 0, 0]
    rows["unlike_terms"] = np.einsum("tij,tji->t", noise + usual, precision)
