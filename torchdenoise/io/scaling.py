"""From stored counts to the values that they stand for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchdenoise.io.lazy import LazyArray
from torchdenoise.io.metadata import folded, plain

SCALE_KEYS = ["scalefactor", "scalingfactor", "conversion", "yinc", "yincrement"]
OFFSET_KEYS = ["addoffset", "yorg", "yorigin"]
FILL_KEYS = ["fillvalue", "missingvalue"]


def scaled(data: Any, attributes: Mapping[str, Any]) -> Any:
    """With the scale, offset and fill values that netCDF, NWB and oscilloscopes keep beside an array."""
    if data.dtype.kind not in "iuf":
        return data
    entries = {folded(str(key)): value for key, value in attributes.items()}
    numbers = {key: value for key in entries if type(value := plain(entries[key])) in (int, float)}
    # Beside values that are not counts, a bare "scale" is more likely a note on how they were made.
    scale = next((numbers[key] for key in SCALE_KEYS + ["scale"] * (data.dtype.kind != "f") if numbers.get(key)), None)
    offset = next((numbers[key] for key in OFFSET_KEYS + ["offset"] * bool(scale) if key in numbers), 0.0)
    fills = [fill for key in FILL_KEYS for fill in np.ravel(entries.get(key, [])) if isinstance(fill, np.number)]
    fills = [fill for fill in fills if not np.isnan(fill)]
    return data if scale in (None, 1) and not offset and not fills else converted(data, [offset, scale or 1], fills)


def converted(data: Any, coefficients: Sequence[float], fills: Sequence[Any] = ()) -> LazyArray:
    """A polynomial of the samples, lowest power first, with NaN for the ``fills``."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        counts = np.asarray(data[index])
        values = np.polyval(np.asarray(coefficients, dtype=float)[::-1], counts.astype(float))
        return np.where(np.isin(counts, np.array(fills).astype(counts.dtype)), np.nan, values) if fills else values

    return LazyArray(tuple(data.shape), np.dtype(float), read)
