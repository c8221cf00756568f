"""From stored counts to the values that they stand for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchdenoise.errors import InputError
from torchdenoise.io.channel import Entry, Piece
from torchdenoise.io.lazy import LazyArray, transformed
from torchdenoise.io.options import ReadOptions
from torchdenoise.io.problems import Question
from torchdenoise.io.stated import folded, plain
from torchdenoise.io.units import conversion

# These are the keys of netCDF, NWB and oscilloscopes, without their case and their punctuation.
SCALE_KEYS = ["scalefactor", "scalingfactor", "conversion", "yinc", "yincrement", "voltspercount"]
OFFSET_KEYS = ["addoffset", "yorg", "yorigin"]


def linear(data: Any, scale: Any, offset: Any = 0.0) -> Any:
    """Return ``data · scale + offset``. The two may be arrays that broadcast to the shape of the data."""
    if np.all(scale == 1) and not np.any(offset):
        return data
    scales, offsets = (np.broadcast_to(np.asarray(own, dtype=float), data.shape) for own in (scale, offset))
    return LazyArray(tuple(data.shape), np.dtype(float), lambda index: data[index] * scales[index] + offsets[index])


def in_unit(piece: Piece, unit: str, reason: str) -> Piece:
    """Return a stretch in another unit. The ``reason`` says who has that unit, for the error if it cannot be done."""
    found = conversion(piece.unit, unit)
    if found is None:
        raise InputError(
            f"{piece.name!r} is in {piece.unit}{f' in {piece.file}' if piece.file else ''}, which cannot be converted "
            f"to the {unit} of {reason}. Use data in that unit, or mend the unit that the file states."
        )
    return replace(piece, data=linear(piece.data, *found), unit=unit) if piece.unit and unit else piece


def unpacked(data: Any, attributes: Mapping[str, Any]) -> Any:
    """Apply the signedness, the fill values, the valid range, the scale and the offset that stand beside an array."""
    if data.dtype.kind not in "iuf":
        return data
    given = {folded(str(key)): value for key, value in attributes.items()}
    numbers = {key: own for key, value in given.items() if (own := np.ravel(value)).dtype.kind in "iuf" and own.size}
    stored = kind = data.dtype.newbyteorder("=")
    if stored.kind in "iu" and (sign := {"true": "u", "false": "i"}.get(str(plain(given.get("unsigned"))).lower())):
        kind = np.dtype(f"{sign}{stored.itemsize}")
        data = transformed(data, kind, lambda counts: counts.astype(kind))
    # The fill values and the limits are stored in the same type as the samples, and are meant in the same way.
    limits = {key: own.astype(kind) if own.dtype == stored or kind.kind == "f" else own for key, own in numbers.items()}
    data = _masked(data, limits)
    # Beside values that are not counts, a bare "scale" is more likely a note on how they were made.
    has_bare_scale = stored.kind != "f" or len(numbers.get("scale", ())) > 1
    scale_keys = [*SCALE_KEYS, "scale"] if has_bare_scale else SCALE_KEYS
    scale = next((numbers[key] for key in scale_keys if key in numbers), None)
    offset_keys = OFFSET_KEYS if scale is None else [*OFFSET_KEYS, "offset"]
    offset = next((numbers[key] for key in offset_keys if key in numbers), [0.0])
    return linear(data, _along_its_axis([1.0] if scale is None else scale, data), _along_its_axis(offset, data))


def _masked(data: Any, limits: Mapping[str, np.ndarray]) -> Any:
    fills = [fill for key in ("fillvalue", "missingvalue") for fill in limits.get(key, ()) if not np.isnan(fill)]
    low = limits.get("validrange", limits.get("validmin", [-np.inf]))[0]
    high = limits.get("validrange", limits.get("validmax", [np.inf]))[-1]
    if not fills and np.isinf([low, high]).all():
        return data
    return transformed(data, float, lambda own: np.where(np.isin(own, fills) | (own < low) | (own > high), np.nan, own))


def _along_its_axis(values: Any, data: Any) -> np.ndarray:
    """Return one number as it is, and one for each row or channel in a shape that broadcasts along that axis."""
    if len(values) == 1:
        return np.asarray(values[0])
    if data.shape.count(len(values)) != 1:
        raise ValueError(f"its {len(values)} scales or offsets do not fit just one axis of its shape {data.shape}")
    return np.reshape(values, [-1 if size == len(values) else 1 for size in data.shape])


def with_scales_beside(entry: Entry, beside: list[Entry], path: str, options: ReadOptions) -> Entry:
    """Apply the arrays in a folder that hold a scale, an offset or a gain for each row or channel of a table."""
    keys = [*SCALE_KEYS, *OFFSET_KEYS, "scale", "offset", "gain"]
    fitting = [own for own in beside if own.is_column and len(own.data) in entry.data.shape[:2]]
    columns = {folded(own.leaf): np.asarray(own.data[:], float) for own in fitting if folded(own.leaf) in keys}
    gain = columns.pop("gain", None)
    if gain is not None and options.gain in ("multiply", "divide"):
        columns["scalefactor"] = gain if options.gain == "multiply" else 1 / gain
    elif gain is not None and not options.gain and np.ptp(gain):
        raise Question(
            f"The gain beside {entry.name!r} in {path} is not the same for all rows. Say what to do with it: "
            "data.gain=multiply, data.gain=divide or data.gain=ignore."
        )
    elif gain is not None and not options.gain:
        # The unit keeps a file at another gain from being taken for the same scale.
        entry = replace(entry, unit=entry.unit or f"counts at gain {gain[0]:.6g}")
    return replace(entry, data=unpacked(entry.data, columns))
