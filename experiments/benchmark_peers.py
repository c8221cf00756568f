"""Fit on one simulated hour and clean another, beside the peers that are installed.

    pip install pyFRF tiskitpy meegkit franc
    python experiments/benchmark_peers.py [--only NAME ...]

Each entry runs in a fresh process, after a small warm-up. The SciPy baseline is always run.
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, signal
from workload import FS, fastest, hardware, in_fresh_process, recording, reset_peak, resident_megabytes

Array = np.ndarray


def subtract_fir(h: Array, length: int, target: Array, aux: Array) -> Array:
    taps = np.roll(np.fft.irfft(h, length), length // 2, axis=-1)
    prediction = sum(signal.oaconvolve(x - x.mean(), row) for x, row in zip(aux, taps, strict=True))
    return target - prediction[length // 2 :][: len(target)]


def scipy_by_hand(y: Array, x: Array, target: Array, aux: Array, length: int) -> Array:
    g_xx = np.empty((length // 2 + 1, len(x), len(x)), complex)
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        g_xx[:, i, j] = signal.csd(x[i], x[j], nperseg=length)[1]
        g_xx[:, j, i] = g_xx[:, i, j].conj()
    g_xy = np.stack([signal.csd(row, y, nperseg=length)[1] for row in x], axis=-1)
    return subtract_fir(np.linalg.solve(g_xx, g_xy[..., None])[..., 0].T, length, target, aux)


def ours(y: Array, x: Array, target: Array, aux: Array, length: int, safe: bool) -> Array:
    import torchdenoise as td

    options = {} if safe else {"regularize": "none", "veto": "none"}
    return td.fit(y, x, FS, length / FS, **options).denoise(target, aux, guard=safe)


def bare_ffts(y: Array, x: Array, target: Array, aux: Array, length: int) -> None:
    """Half-overlapping windows of every channel, then each sensor forwards and one target backwards."""
    import torch

    block = torch.ones(max(4, 2**19 // length), length)
    for _ in range(round((2 * (len(x) + 1) + len(aux) + 1) * len(y) / block.numel())):
        torch.fft.rfft(block)


def pyfrf(y: Array, x: Array, target: Array, aux: Array, length: int) -> Array:
    """It only estimates, so SciPy applies its result."""
    from pyFRF import FRF

    settings = {"fft_len": length, "nperseg": length, "noverlap": length // 2, "copy": False}
    frf = FRF(int(FS), x[None], y[None, None], resp_type="d", window="hann", **settings)
    return subtract_fir(np.nan_to_num(frf.get_H1()[0]), length, target, aux)


def tiskit(y: Array, x: Array, target: Array, aux: Array, length: int) -> Array:
    import obspy
    from tiskitpy import DataCleaner

    def stream(rows: list[Array]) -> obspy.Stream:
        header = {"sampling_rate": FS, "network": "XX", "station": "S"}
        return obspy.Stream([obspy.Trace(row, header | {"channel": f"BH{i}"}) for i, row in enumerate(rows)])

    settings = {
        "n_to_reject": 0,
        "window_s": length / FS,
        "windowtype": "hanning",
        "z_threshold": None,
    }
    cleaner = DataCleaner(stream([*x, y]), [f"*BH{i}" for i in range(len(x))], **settings)
    return cleaner.apply(stream([*aux, target])).select(channel=f"BH{len(x)}")[0].data


def meeg(y: Array, x: Array, target: Array, aux: Array, length: int) -> Array:
    """It cannot apply a fit to other data, so its residual is in sample."""
    from meegkit.tspca import tsr

    return tsr(target[:, None], aux.T, shifts=np.arange(length))[0].ravel()


def franc_wiener(y: Array, x: Array, target: Array, aux: Array, length: int) -> Array:
    from franc.filtering import WienerFilter

    wiener = WienerFilter(len(x), length, 8, inversion_method="np_inv")
    wiener.condition(x, y)
    return target - wiener.apply(aux)


SPECTRAL = {
    "SciPy by hand": scipy_by_hand,
    "bare FFTs": bare_ffts,
    "torchdenoise plain": partial(ours, safe=False),
    "torchdenoise safe": partial(ours, safe=True),
    "pyFRF": pyfrf,
    "tiskitpy": tiskit,
}
# These solve for taps in the time domain, so they get a shorter recording and a shorter filter.
SMALL = {name: work for name, work in SPECTRAL.items() if name.startswith(("SciPy", "torchdenoise"))}
SMALL |= {"meegkit": meeg, "franc": franc_wiener}


def measure(work: Callable[..., Array | None], seconds: float, length: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    (y, x, _), (target, aux, own) = recording(seconds, 1), recording(seconds, 2)
    with fft.set_workers(-1):
        work(y[0, :20_000], x[:, :20_000], target[0, :20_000], aux[:, :20_000], 64)
        before = reset_peak()
        time, clean = fastest(lambda: work(y[0], x, target[0], aux, length))
    residual = np.nan if clean is None else clean[length:-length].std() / own[length:-length].std()
    return time, resident_megabytes() - before, residual


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names to run")
    only = parser.parse_args().only
    print(hardware())
    for entries, seconds, length in [(SPECTRAL, 3600, 4096), (SPECTRAL, 3600, 50_000), (SMALL, 300, 256)]:
        print(f"\n{seconds} s at 1 kHz, six sensors, {length}-sample filter")
        print(f"{'':20}{'time [s]':>10}{'× SciPy':>10}{'extra MB':>10}{'RMS / floor':>13}")
        baseline = None
        for name, work in entries.items():
            if baseline and not any(part in name for part in only):
                continue
            try:
                time, memory, residual = in_fresh_process(measure, work, seconds, length)
            except ImportError:
                print(f"{name:20}not installed")
                continue
            baseline = baseline or time
            print(f"{name:20}{time:10.3f}{baseline / time:10.2f}{memory:10.0f}{residual:13.4f}", flush=True)


if __name__ == "__main__":
    main()
