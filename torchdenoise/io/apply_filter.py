"""Apply a torchdenoise filter with NumPy alone.

    from apply_filter import denoise
    clean = denoise("filter.npz", target, aux)

``aux`` is ``[inputs, samples]``, ``[samples]`` or a mapping of name to array, and ``target`` is ``[samples]`` or
``[targets, samples]``. Events have one more leading axis. An array without sensors takes no ``aux``.

This is the bare subtraction. It leaves out the guard against glitches, the removal of the sensors' own pulses, and
the correction of crosstalk. A filter that needs one of the last two is refused, unless you pass ``guard=False``.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

FORMAT_VERSION = 4
SINC_HALF_WIDTH = 24


def denoise(filter_path: Any, target: Any, aux: Any = None, guard: bool = True) -> np.ndarray:
    """``target`` without the noise that the sensors explain."""
    stored = _read(filter_path, guard)
    if "member/0/kind" not in stored:
        return _subtract(stored, target, aux)
    names, target, rows = stored["target_names"].tolist(), _floats(target), []
    sensors = target[..., :0, :] if aux is None else _sensors(stored, aux)
    if target.shape[-2:-1] != (len(names),):
        raise ValueError(f"target has shape {target.shape}, but the filter has {len(names)} targets.")
    for row in range(len(names)):
        folder = f"member/{row}/"
        member = {key[len(folder) :]: array for key, array in stored.items() if key.startswith(folder)}
        neighbours = [names.index(name) for name in member["input_names"][len(stored["input_names"]) :]]
        inputs = np.concatenate([sensors, target[..., neighbours, :]], axis=-2)
        rows.append(_subtract(member, target[..., row, :], inputs))
    return np.stack(rows, axis=-2)


def _subtract(stored: dict[str, np.ndarray], target: Any, aux: Any) -> np.ndarray:
    target, features = _prepare(stored, target, aux)
    if not target.size:
        return target.copy()
    length, weight = int(stored["window_samples"]), stored["weight"].astype(float)
    taps = np.roll(np.fft.irfft(weight[..., 0] + 1j * weight[..., 1], length), _future(stored), axis=-1)
    return target - (_mix(features, taps) * stored["target_scale"][:, None]).reshape(target.shape)


def amplitudes(filter_path: Any, target: Any, aux: Any, starts: Any, guard: bool = True) -> np.ndarray:
    """Optimal-filter amplitudes of the events at the samples ``starts``, in one step, from a fused filter."""
    stored = _read(filter_path, guard)
    if "target_kernel" not in stored:
        raise ValueError(f"{filter_path} has no optimal filter. Export one from a run's folder fused/.")
    target, features = _prepare(stored, target, aux)
    own, others = stored["target_kernel"], stored["feature_kernels"]
    events = ((target[at : at + len(own)] - target[at], features[:, at : at + others.shape[-1]]) for at in starts)
    return np.array([event @ own + np.vdot(around, others) for event, around in events])


def _future(stored: dict[str, np.ndarray]) -> int:
    """How many taps look ahead."""
    return int(stored.get("future_taps", stored["window_samples"] // 2))


def _read(filter_path: Any, guard: bool) -> dict[str, np.ndarray]:
    with np.load(filter_path, allow_pickle=False) as file:
        if int(file["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"{filter_path} is from a newer release. Export it again to get a newer script.")
        stored = dict(file)
    if any(key.endswith("network/own") for key in stored):
        raise ValueError(f"{filter_path} has a branch that is the user's own code, which this script cannot carry.")
    if "bare_subtraction" in stored and guard:
        raise ValueError(f"This script {stored['bare_subtraction']} For data that have no pulses, pass guard=False.")
    return stored


def _predictors(stored: dict[str, np.ndarray]) -> np.ndarray:
    """A filter with a latency starts from rest, since a forecast of the past would be made from later samples."""
    return stored["feature_reflection"][:, : 0 if "latency_samples" in stored else None]


def _sensors(stored: dict[str, np.ndarray], aux: Any) -> np.ndarray:
    names = stored["input_names"].tolist()
    if isinstance(aux, Mapping):
        if names != [f"aux{index}" for index in range(len(aux))] and not set(names) <= set(aux):
            raise ValueError(f"The filter needs the sensors {names}, but aux has {list(aux)}.")
        aux = np.stack([_floats(aux[name]) for name in (names if set(names) <= set(aux) else aux)], axis=-2)
    return np.atleast_2d(_floats(aux))


def _prepare(stored: dict[str, np.ndarray], target: Any, aux: Any) -> tuple[np.ndarray, np.ndarray]:
    """The target, and the features as far around it as the filter reaches."""
    names, length = stored["input_names"], int(stored["window_samples"])
    target, aux = _floats(target), _sensors(stored, aux)
    shape = (*aux.shape[:-2], len(stored["target_names"]), aux.shape[-1])
    if aux.shape[-2] != len(names) or target.shape not in (shape, shape[:-2] + shape[-1:] * (shape[-2] == 1)):
        raise ValueError(
            f"target has shape {target.shape} and aux {aux.shape}, but the filter has {shape[-2]} targets and "
            f"{len(names)} sensors. Time is the last axis."
        )
    if not target.size:
        return target, aux
    x = (aux - stored["input_offset"][:, None]) * (stored["input_active"] / stored["input_scale"])[:, None]
    x = np.where(np.abs(x) < 1e9, x, 0.0)
    parts = [_features(stored, x), *([_network(stored, x)] if "network/filters" in stored else [])]
    features = np.concatenate(parts, axis=-2) - stored["feature_mean"][:, None]
    return target, _extend(features, _predictors(stored), length - 1 - _future(stored), _future(stored))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _features(stored: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    """The sensors, their fixed products and the learned branches."""
    inputs, filters, oversample = x.shape[-2], stored["branch_filters"], int(stored["oversample"])
    terms = json.loads(str(stored["products"])) + [[inputs + 2 * r, inputs + 2 * r + 1] for r in range(len(filters))]
    if not terms:
        return x
    half, margin = filters.shape[-1] // 2, 2 * SINC_HALF_WIDTH * (oversample > 1)
    wide = _extend(x, _predictors(stored)[:inputs], half + margin, half + margin)
    if "level_limits" in stored:
        wide = (
            wide
            - _level(stored, x)[..., np.arange(-half - margin, x.shape[-1] + half + margin).clip(0, x.shape[-1] - 1)]
        )
    signals = wide[..., half : wide.shape[-1] - half]
    if len(filters):
        signals = np.concatenate([signals, _mix(wide, filters.reshape(-1, *filters.shape[2:]))], axis=-2)

    def multiply(rows: np.ndarray) -> np.ndarray:
        return np.stack([rows[..., term, :].prod(axis=-2) for term in terms], axis=-2)

    products = multiply(signals[..., margin : signals.shape[-1] - margin])
    for phase in range(1, oversample):
        lags = np.arange(-SINC_HALF_WIDTH, SINC_HALF_WIDTH + 1) + phase / oversample
        shift = np.sinc(lags) * np.i0(8 * np.sqrt(1 - (lags / (SINC_HALF_WIDTH + 1)) ** 2))
        shift /= shift.sum()
        products += _convolve(multiply(_convolve(signals, shift)), shift[::-1])
    return np.concatenate([x, products / oversample], axis=-2)


def _level(stored: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    """The sensors' slow level: the median of five trailing means, each counted as 0 while noise can explain it."""
    samples, time = int(stored["level_samples"]), np.arange(1, x.shape[-1] + 1)
    totals = np.insert(np.cumsum([x, x != 0], axis=-1), 0, 0, axis=-1)
    means, length = [], (time // 5).clip(max=samples)
    for age in range(5):
        sums, counts = totals[..., time - age * length] - totals[..., time - (age + 1) * length]
        share = (3 * np.abs(sums) / (stored["level_limits"][:, None] * samples) - 3).clip(0, 1)
        means.append(share * sums / counts.clip(1))
    return np.median(means, axis=0)


def _network(stored: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    """The outputs of the network: sums of motions, each counted only past a threshold."""
    filters = stored["network/filters"]
    reach = filters.shape[-1] // 2
    motions = _mix(_extend(x, _predictors(stored)[: x.shape[-2]], reach, reach), filters)
    return stored["network/mixing"] @ np.maximum(
        stored["network/spread"] @ motions + stored["network/bias"][:, None], 0
    )


def _convolve(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The valid part, block by block."""
    overlap = taps.shape[-1] - 1
    size = 1 << min(x.shape[-1], max(2**16, 4 * overlap)).bit_length()
    response = np.fft.rfft(taps, size)
    blocks = [
        np.fft.irfft(np.fft.rfft(x[..., start : start + size], size) * response, size)[..., overlap:]
        for start in range(0, x.shape[-1] - overlap, size - overlap)
    ]
    return np.concatenate(blocks, axis=-1)[..., : x.shape[-1] - overlap]


def _mix(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return np.stack([_convolve(x, row).sum(axis=-2) for row in taps], axis=-2)


def _extend(x: np.ndarray, reflection: np.ndarray, before: int, after: int) -> np.ndarray:
    """Continue each channel past both ends by linear prediction."""
    earlier = _forecast(x[..., ::-1], reflection, before)[..., ::-1]
    return np.concatenate([earlier, x, _forecast(x, reflection, after)], axis=-1)


def _forecast(x: np.ndarray, reflection: np.ndarray, count: int) -> np.ndarray:
    order = min(reflection.shape[-1], x.shape[-1])
    taps = np.zeros((len(reflection), 0))
    for k in reflection.T[:order]:
        taps = np.column_stack([taps + k[:, None] * taps[:, ::-1], k])
    series = np.concatenate([x[..., x.shape[-1] - order :], np.zeros((*x.shape[:-1], count))], axis=-1)
    for step in range(count):
        series[..., order + step] = -(series[..., step : order + step] * taps[:, ::-1]).sum(axis=-1)
    return series[..., order:]
