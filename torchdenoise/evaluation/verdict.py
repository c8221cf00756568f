"""Which method to use. What speaks against one comes first.

Figures come as replicas: the value, and then its values without each block of the data in turn, which give its error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchdenoise.errors import Note
from torchdenoise.evaluation.checks import Doubt
from torchdenoise.evaluation.length_scan import LengthScan
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.spectral.jackknife import jackknife_error

# Beside two errors, the shares by which a method must beat a simpler one, and lose to raw to be called harmful.
BETTER, HARMFUL = 0.002, 0.01
# Sound ways to build the optimal filter agree on a gain to this share of raw's resolution, so no error is smaller.
LEAST_ERROR = 0.001
# The gain at the best lengths is worth a sentence if it differs by this share of raw's resolution.
DIFFERENT = 0.01


def _excess(replicas: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    ratio = np.divide(replicas, other, out=np.where(replicas > 0, 1e9, 1.0), where=other > 0)
    return float(ratio[0]) - 1, jackknife_error(ratio)


def _gain_error(statistical: float, penalty_difference: float) -> float:
    """The two filters' own errors are known only on average, so what they add to the gain is an error too."""
    return float(np.linalg.norm([statistical, penalty_difference, LEAST_ERROR]))


def _percent(share: float, error: float) -> str:
    return f"{100 * share:.1f} ± {max(100 * error, 0.1):.1f}%"


def objections(doubts: Sequence[Doubt]) -> list[Note]:
    """One sentence for each kind, with its worst figure."""
    sentences = []
    for finding in dict.fromkeys(doubt.finding for doubt in doubts):
        alike = [doubt for doubt in doubts if doubt.finding == finding]
        figure = "up to " * (len({doubt.figure for doubt in alike}) > 1) + max(alike, key=lambda d: d.size).figure
        methods = [doubt.method for doubt in alike]
        sentences.append(Note("doubt", f"{', '.join(methods)}: {finding.format(figure)}.", methods=methods))
    return sentences


def harms(replicas: dict[str, np.ndarray], quantity: str) -> list[Doubt]:
    found = ((name, *_excess(values, replicas["raw"])) for name, values in replicas.items())
    finding = f"cleaning is harmful: the {quantity} is {{}} worse than raw"
    return [
        Doubt(name, finding, _percent(excess, error), excess)
        for name, excess, error in found
        if excess > max(2 * error, HARMFUL)
    ]


def _longer_filters(scan: LengthScan, shown: str, gain: float) -> tuple[float, float, str]:
    """Return the gain when raw gets its best length too, its error, and a sentence if it differs from this ``gain``."""
    excess, error = _excess(scan.at_best(shown), scan.at_best("raw"))
    error = _gain_error(error, (1 + excess) * scan.penalty_difference(shown, True))
    lengths = " and ".join(dict.fromkeys(f"{scan.best_seconds(name):.3g} s" for name in ("raw", shown)))
    sentence = (
        f"If events may be longer, the gain is {_percent(-excess, error)}, with the raw and the cleaned data at their "
        f"best filter lengths ({lengths})."
    )
    return -excess, error, sentence if abs(excess + gain) > max(2 * error, DIFFERENT) else ""


def verdict(
    replicas: dict[str, np.ndarray],
    quantity: str,
    is_candidate: Callable[[str], bool],
    doubts: Sequence[Doubt],
    scan: LengthScan | None,
    written: Callable[[str], str],
) -> Metrics:
    """Of the methods that nothing disqualifies, choose the simplest that the best does not clearly beat, or else raw.

    Args:
        written: Gives a method's figure with its error and its unit.
    """
    replicas = {name: values for name, values in replicas.items() if is_candidate(name)}
    harmful = [doubt for doubt in harms(replicas, quantity) if doubt.method != "notch"]
    rejected = {doubt.method for doubt in [*harmful, *doubts] if doubt.disqualifies} - {"raw"}
    names = [name for name in replicas if name not in rejected]
    best = min(names, key=lambda name: replicas[name][0])

    def clearly_worse(name: str) -> bool:
        excess, error = _excess(replicas[name], replicas[best])
        return excess > max(2 * error, BETTER)

    chosen = next(name for name in names if not clearly_worse(name))
    shown = best if chosen == "raw" else chosen
    excess, error = _excess(replicas[shown], replicas["raw"])
    error = error if scan is None else _gain_error(error, (1 + excess) * scan.penalty_difference(shown, False))
    events = "" if scan is None else f", for events of {scan.event_seconds:.3g} s"
    sentence = (
        f"{chosen} improves the {quantity} by {_percent(-excess, error)}, from {written('raw')} to {written(chosen)}, "
        f"on held-out data{events}."
    )
    if chosen == "raw":
        sentence = "No method is recommended over raw."
        if not rejected - {"notch"}:
            sentence = f"No method clearly improves the {quantity} on held-out data"
            sentence += "." if best == "raw" else f": the best, {best}, gains {_percent(-excess, error)}."
        sentence += f" The raw data's {quantity} is {written('raw')}{events}."
    long_gain = long_error = None
    lengths = []
    if scan is not None:
        long_gain, long_error, at_best = _longer_filters(scan, shown, -excess)
        lengths = [at_best * (chosen != "raw"), scan.advice(chosen)]
    # The notch is only a baseline, so its faults are no news.
    said = objections([*harmful, *(doubt for doubt in doubts if doubt.method != "notch" or chosen == "notch")])
    return {
        "method": chosen,
        "quantity": quantity,
        "gain_percent": -100 * excess + 0.0,
        "gain_percent_error": 100 * error,
        "gain_percent_long": None if long_gain is None else 100 * long_gain + 0.0,
        "gain_percent_long_error": None if long_error is None else 100 * long_error,
        "text": " ".join(filter(None, [*said, sentence, *lengths])),
        "harmful": [doubt.method for doubt in harmful],
        "rejected": [name for name in replicas if name in rejected],
    }
