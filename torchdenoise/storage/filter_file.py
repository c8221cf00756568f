"""The filter file. ``docs/outputs.md`` lists its arrays."""

import hashlib
import io
import json
import zipfile

import numpy as np
import torch

from torchdenoise.cleaning.array import FittedArray
from torchdenoise.cleaning.blocks import LEFT_OUT
from torchdenoise.cleaning.model import PRECISIONS, FittedModel
from torchdenoise.cleaning.targets import Model, tensors_of
from torchdenoise.components import Component
from torchdenoise.errors import InputError, one_of
from torchdenoise.io.problems import PathLike
from torchdenoise.nn.features import Features
from torchdenoise.spectral.framing import Framing
from torchdenoise.storage.archive import Arrays, as_json, header, inside, nested, read_arrays, write_arrays
from torchdenoise.storage.network_arrays import network_arrays, network_from_arrays
from torchdenoise.storage.unmixing_arrays import unmixing_arrays, unmixing_from_arrays

ZIP_MAGIC = b"PK\x03\x04"

# The file's names are a promise to users, so they are kept apart from the model's attribute names.
STATE_KEYS = {
    "weight": "transfer_layer.weight",
    "target_scale": "target_scale",
    "input_offset": "features.offset",
    "input_scale": "features.scale",
    "input_active": "features.active",
    "feature_mean": "features.mean",
    "branch_filters": "features.branch_filters",
    "feature_spectra": "statistics.packed_xx",
    "raw_power": "statistics.raw",
    "residual_power": "statistics.residual",
    "smoothing_level": "statistics.level",
    "windows_used": "statistics.windows",
    "delays": "statistics.delays",
    "feature_reflection": "statistics.feature_reflection",
    "residual_reflection": "statistics.residual_reflection",
    "residual_error": "statistics.residual_error",
    "guard_unusual": "statistics.unusual",
    "guard_unseen": "statistics.unseen",
}


def filter_arrays(model: FittedModel) -> Arrays:
    """Return the arrays of a filter file. Since version 1, the dropout limits are stored within ``info``."""
    limits = {"dropout_lengths": dict(model.dropout_limits)} if model.dropout_limits else {}
    arrays = {
        **header("filter"),
        "fs": np.array(model.fs),
        "window_samples": np.array(model.framing.length),
        "input_names": np.array(model.input_names, dtype=str),
        "target_names": np.array(model.target_names),
        "info": as_json(model.info | limits),
        **({"bare_subtraction": np.array(LEFT_OUT)} if model.needs_guard else {}),
    }
    if not isinstance(model, FittedArray):
        return arrays | _own_arrays(model)
    for row, member in enumerate(model.members):
        arrays |= nested(filter_arrays(member), f"member/{row}")
    return arrays


def _own_arrays(model: FittedModel) -> Arrays:
    state, network = tensors_of(model), model.features.network
    return {
        **({} if network is None else nested(network_arrays(network, len(model.input_names)), "network")),
        **(nested(unmixing_arrays(model.unmixing), "unmixing") if model.unmixing else {}),
        **_tap_arrays(model),
        **_level_arrays(model.features),
        **({"keeps_transients": np.array(True)} if model.keeps_transients else {}),
        "feature_names": np.array(model.feature_names),
        "products": as_json(model.features.products),
        "oversample": np.array(model.features.oversample),
        "precision": np.array(model.precision),
        "frequencies": model.frequencies,
        "transfer": model.transfer,
        **{name: state[key].detach().cpu().numpy() for name, key in STATE_KEYS.items()},
        **({} if model.diagnostics_current else {"unmeasured": np.array(True)}),
    }


def _level_arrays(features: Features) -> Arrays:
    if features.level_limits is None:
        return {}
    return {"level_limits": features.level_limits.cpu().numpy(), "level_samples": np.array(features.level_samples)}


def _tap_arrays(model: FittedModel) -> Arrays:
    if model.weighting is None:
        return {}
    arrays = {"future_taps": np.array(model.transfer_layer.future), "weighting": model.weighting.cpu().numpy()}
    if model.latency_samples is not None:
        arrays |= {"latency_samples": np.array(model.latency_samples), "taps": model.taps}
    return arrays


def single_from_arrays(kind: type[Model], arrays: Arrays, branch: Component | None) -> Model:
    """Return a model of this ``kind`` from the arrays of a filter that is no array of detectors."""
    fs, length = float(arrays["fs"]), int(arrays["window_samples"])
    inputs, products = arrays["input_names"].tolist(), json.loads(str(arrays["products"]))
    branches, _, _, taps = arrays["branch_filters"].shape
    oversample = int(arrays["oversample"])
    network = network_from_arrays(own, len(inputs), fs, branch) if (own := inside(arrays, "network")) else None
    features = Features(len(inputs), products, branches, taps, oversample, network)
    if "level_limits" in arrays:
        features.follow_level(arrays["level_limits"].reshape(len(inputs)).tolist(), int(arrays["level_samples"]))
    targets = arrays["target_names"].tolist()
    consistent = (
        arrays["weight"].shape == (len(targets), features.count, length // 2 + 1, 2)
        and all(2 <= len(product) <= 8 and set(product) <= set(range(len(inputs))) for product in products)
        and 1 <= oversample <= 8
        and np.abs(arrays["delays"]).max() <= length
    )
    finite = all(np.isfinite(arrays[name]).all() for name in STATE_KEYS if not name.startswith("guard"))
    if not (consistent and finite):
        raise ValueError("its arrays do not agree with each other")
    model = kind(Framing.from_seconds(length / fs, fs), features, inputs, targets)
    model.load_state_dict({key: torch.tensor(arrays[name]) for name, key in STATE_KEYS.items()}, strict=False)
    if unmixing := inside(arrays, "unmixing"):
        model.unmixing = unmixing_from_arrays(unmixing, len(targets), len(inputs))
    if "future_taps" in arrays:
        model.transfer_layer.future, model.weighting = int(arrays["future_taps"]), torch.tensor(arrays["weighting"])
        model.latency_samples = int(arrays["latency_samples"]) if "latency_samples" in arrays else None
        if not 0 <= model.transfer_layer.future < length or model.weighting.shape[:-1] != (len(targets),):
            raise ValueError("its taps do not agree with its window")
    if "unmeasured" in arrays:
        model.measured_digest.zero_()
    model.precision, model.info = str(arrays["precision"]), json.loads(str(arrays["info"]))
    model.keeps_transients = "keeps_transients" in arrays
    model.dropout_limits = dict(model.info.get("dropout_lengths", {}))
    model.limits_rms = model.info.get("rms_limit", 1) is not None
    one_of("precision", model.precision, PRECISIONS)
    return model


def save_filter(model: FittedModel, path: PathLike, overwrite: bool) -> None:
    """Write a filter file."""
    write_arrays(path, filter_arrays(model), overwrite)


def fingerprint(model: FittedModel) -> str:
    """Names a filter by what it does, so that a cleaned file can record which one made it."""
    digest = hashlib.sha256(json.dumps([model.input_names, model.target_names, model.fs]).encode())
    if isinstance(model, FittedArray):
        digest.update("".join(map(fingerprint, model.members)).encode())
        return digest.hexdigest()
    for tensor in (model.transfer_layer.weight, model.target_scale, *model.features.state_dict().values()):
        digest.update(tensor.detach().cpu().numpy().tobytes())
    if model.weighting is not None:
        digest.update(repr([model.transfer_layer.future, model.latency_samples]).encode())
    for array in _level_arrays(model.features).values():
        digest.update(array.tobytes())
    if model.keeps_transients:
        digest.update(b"keeps_transients")
    for array in unmixing_arrays(model.unmixing).values() if model.unmixing else ():
        digest.update(array.tobytes())
    return digest.hexdigest()


def read_filter(path: PathLike) -> Arrays:
    """Return the arrays of a filter file, or of the filter inside a checkpoint."""
    return read_arrays(path, "filter", _filter_in_checkpoint(path))


def _filter_in_checkpoint(path: PathLike) -> io.BytesIO | None:
    """A checkpoint carries a whole filter file as one byte tensor, so it is read without unpickling."""
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith("/data.pkl") for name in archive.namelist()):
            return None
        for entry in archive.infolist():
            with archive.open(entry) as member:
                if entry.compress_type == zipfile.ZIP_STORED and member.read(4) == ZIP_MAGIC:
                    return io.BytesIO(ZIP_MAGIC + member.read())
    raise InputError(
        f"{path} is a checkpoint without a filter. If it is from unfinished mixing training, finish that "
        "with trainer.resume."
    )
