"""The optimal filter beside QETpy, and the bicoherence beside pybispectra.

pip install qetpy pybispectra
python experiments/benchmark_pulses.py
"""

import numpy as np
from workload import FS, fastest, hardware

import torchdenoise as td


def optimal_filter(events: int = 2000, length: int = 10_000) -> None:
    rng, template = np.random.default_rng(0), td.pulse_shape(FS, length / FS, 0.04, 0.4)
    noise = rng.standard_normal((200, length))
    shifted = np.stack([np.roll(template, shift) for shift in rng.integers(-20, 20, events)])
    data, ours = 5 * shifted + rng.standard_normal((events, length)), td.OptimalFilter(template, noise, FS)
    time, fit = fastest(lambda: ours.fit(data))
    print(f"The paper's filter with time and χ², {length}-sample events: {1e6 * time / events:.0f} µs each")
    try:
        from qetpy import OF1x1
    except ImportError:
        return print("  QETpy is not installed")
    psd = np.mean(np.abs(np.fft.fft(noise)) ** 2, axis=0) / (length * FS)
    theirs = OF1x1(template=template, psd=psd, sample_rate=FS, pretrigger_samples=length // 4, verbose=False)

    def one(event: np.ndarray) -> float:
        theirs.calc(signal=event, lgc_fit_nodelay=False)
        return theirs.get_result_withdelay()[0]

    peer, amplitudes = fastest(lambda: np.array([one(event) for event in data]), 3)
    difference = np.abs(amplitudes / fit.amplitude - 1).max()
    print(
        f"  QETpy: {1e6 * peer / events:.0f} µs each, so we are {peer / time:.1f}×. "
        f"Amplitudes differ by {difference:.0e} at most."
    )


def exact_filter(events: int = 2000, length: int = 10_000) -> None:
    rng, template = np.random.default_rng(0), td.pulse_shape(FS, length / FS, 0.04, 0.4)
    white = rng.standard_normal(round(3600 * FS))
    holed = np.where(rng.random(len(white)) < 1e-5, np.nan, white)
    loud = white + 1e4 * np.cos(0.37 * np.arange(len(white)))
    for name, noise in {"white noise": white, "the same with 36 holes": holed, "a line of 77 dB": loud}.items():
        time, made = fastest(lambda noise=noise: td.OptimalFilter.exact(template, noise, FS), 3)
        print(f"Building the exact filter of {length} samples from an hour of {name}: {time:.2f} s")
    data = 5 * template + rng.standard_normal((events, length))
    print(f"  With time and χ²: {1e6 * fastest(lambda: made.fit(data))[0] / events:.0f} µs per event")
    stream = white + np.tile(np.r_[30 * template, 0 * template], len(white) // (2 * length))
    time, analysis = fastest(lambda: td.analyze_pulses(stream, FS, template=template), 2)
    print(f"  Finding and measuring {len(analysis.starts)} pulses in that hour: {time:.1f} s")


def bicoherence(epochs: int = 360, length: int = 10_000) -> None:
    data, bands = np.random.default_rng(0).standard_normal((epochs, length)), ((0.1, 20.0), (260.0, 300.0))
    time, result = fastest(lambda: td.bicoherence(data, FS, length / FS, *bands))
    print(f"Bicoherence, {epochs} windows, {result.values.shape[0]} × {result.values.shape[1]} cells: {time:.3f} s")
    try:
        import pybispectra
    except ImportError:
        return print("  pybispectra is not installed")

    def theirs(x: np.ndarray) -> np.ndarray:
        spectra, frequencies = pybispectra.compute_fft(x[:, None], FS, n_points=length, verbose=False)
        shape = pybispectra.WaveShape(spectra, frequencies, FS, verbose=False)
        shape.compute(f1s=bands[0], f2s=bands[1])
        return shape.results.get_results()

    theirs(data[:2])
    peer, values = fastest(lambda: theirs(data), 3)
    agreement = np.corrcoef(np.abs(values[0, 1:]).ravel(), result.values[1:].ravel())[0, 1]
    print(f"  pybispectra: {peer:.2f} s, so we are {peer / time:.0f}×. The maps correlate at {agreement:.3f}.")


if __name__ == "__main__":
    print(hardware())
    optimal_filter()
    exact_filter()
    bicoherence()
