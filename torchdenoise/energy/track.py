"""The gain against time, and where it is not known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdenoise.errors import Note

# With fewer anchors, nothing tells which of two that disagree is right.
FEWEST_PULSES = 4
# Beyond the outermost anchors the gain is in doubt if its drift would move it by this share.
UNSEEN_DRIFT = 0.003


@dataclass(frozen=True)
class GainTrack:
    """Gains are logarithms, and times are samples.

    Attributes:
        times: Those of the anchors.
        drift: ``[2, point]``: times, and the smooth part of the gain there.
        scatter: The RMS by which the anchors miss what the others predict.
        steps: ``[step, 3]``: the times of the anchors before and after each, and its height.
        resets, strays: The same for changes of the pulser's own amplitude, and for its pulses that stand apart.
    """

    times: np.ndarray
    drift: np.ndarray
    scatter: float
    steps: np.ndarray
    resets: np.ndarray
    strays: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the gain at these times. Between the two anchors beside a step, it is that of the nearer one."""
        has_passed = times[:, None] > self.steps[:, :2].mean(1)
        return np.asarray(np.interp(times, *self.drift) + has_passed @ self.steps[:, 2])

    @property
    def _is_in_doubt(self) -> np.ndarray:
        """Marks the strays but those that are high and alone, which a particle under them explains."""
        starts, stops, heights = self.strays.T
        is_alone = ((starts[:, None] < stops) & (starts < stops[:, None])).sum(1) == 1
        return np.asarray(~is_alone | (heights < 0))

    @property
    def in_doubt(self) -> np.ndarray:
        """``[span, 2]``: the times at which the gain is not known, in the gap of a step or beside a stray pulse."""
        spans = np.concatenate([self.steps, self.strays[self._is_in_doubt]])[:, :2]
        # After a step at either end, the gain would rest on one odd anchor.
        spans[spans[:, 0] <= self.times[0], 0] = -np.inf
        spans[spans[:, 1] >= self.times[-1], 1] = np.inf
        return spans

    def spans_in_doubt(self, end: int) -> np.ndarray:
        """Return ``in_doubt`` as spans of samples up to the ``end``.

        The time before the first anchor and after the last one is added if the gain is drifting fast there.
        """
        spans = [self.in_doubt]
        if len(self.times) >= FEWEST_PULSES:
            slopes = np.abs(np.diff(self.drift[1]) / np.diff(self.drift[0]))[[0, -1]]
            beyond = np.array([[-np.inf, self.times[0]], [self.times[-1], np.inf]])
            spans.append(beyond[slopes * [self.times[0], end - self.times[-1]] > UNSEEN_DRIFT])
        # The two anchors beside a step are themselves in no doubt.
        return np.asarray((np.concatenate(spans) + [1, 0]).clip(0, end).astype(np.int64))

    def notes(self) -> list[Note]:
        """Return what a user should know of the jumps."""
        notes = []
        if count := len(self.steps):
            notes.append(
                Note(
                    "gain-step",
                    f"The pulses show {count} step{'s' * (count > 1)} of the gain, of up to {_largest(self.steps)}, "
                    "which the energies follow. Events between the two pulses that bound a step have the flag gain "
                    "and are not usable, and that time is not counted as live.",
                    steps=count,
                )
            )
        if len(self.resets):
            notes.append(
                Note(
                    "pulser-setting",
                    f"The pulser's amplitude has a step of {_largest(self.resets)} that the particles' lines do not "
                    "bear out. It is taken for a change of its setting, and a recipe takes its last amplitude.",
                    steps=len(self.resets),
                )
            )
        if count := len(strays := self.strays[self._is_in_doubt]):
            notes.append(
                Note(
                    "gain-step",
                    f"{count} of the pulser's pulses stand{'s' * (count == 1)} apart from the others, by up to "
                    f"{_largest(strays)}, and no single particle under them explains that. The gain may have moved, so "
                    "the events up to the pulses beside them have the flag gain and are not usable.",
                    stray_pulses=count,
                )
            )
        return notes


def _largest(jumps: np.ndarray) -> str:
    return f"{np.expm1(jumps[np.abs(jumps[:, 2]).argmax(), 2]):+.2%}"
