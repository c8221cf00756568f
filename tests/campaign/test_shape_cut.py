"""The shape cut and the efficiency of a recipe, in runs with another gain and beyond its lines."""

import numpy as np
import pytest
from scipy import signal

import torchdenoise as td

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdenoise.DataWarning")]
FS, FINE, SPACING, SPAN = 125.0, 16, 1000, 600
LINES = [583.2, 911.2, 2614.5]
ENERGIES = [30, 100, 1460.8, 2614.5, 3034, 5229]
# The factors on the rise time and on the decay time.
KINDS = {"particle": (1, 1), "heater": (0.9, 1), "fast": (0.5, 0.6)}


def pulse(energy, kind, phase, is_filtered):
    """Up to the top line the rise grows by 4% and the decay by 5%, and the height falls 2% short."""
    seconds, share = (np.arange(SPAN * FINE) / FINE - phase).clip(0) / FS, energy / LINES[-1]
    rise, decay = np.multiply(KINDS[kind], [0.03 * (1 + 0.04 * share), 0.15 * (1 + 0.05 * share)])
    fine = 0.8 * np.exp(-seconds / decay) + 0.2 * np.exp(-seconds / 0.5) - np.exp(-seconds / rise)
    if is_filtered:
        fine = signal.sosfilt(signal.bessel(6, 25, fs=FINE * FS, output="sos", norm="mag"), fine)
    return energy * (1 - 0.02 * share) * fine[::FINE] / fine.max()


def run(path, events, is_filtered, rng, gain=1.0):
    """Write events at random times, with a heater's among them, and return their times, energies and kinds."""
    events = [events[row] for row in rng.permutation(len(events))]
    for row in range(len(events), 0, -5):
        events.insert(row, (2000.0, "heater"))
    count = SPACING * (len(events) + 2)
    values = 2 * rng.standard_normal(count) + signal.lfilter(*signal.butter(1, 0.5, fs=FS), 8 * rng.normal(size=count))
    flag, onsets = np.zeros(count), np.sort(rng.uniform(SPACING, count - SPACING, len(events)))
    for onset, (energy, kind) in zip(onsets, events, strict=True):
        values[int(onset) : int(onset) + SPAN] += pulse(energy, kind, onset % 1, is_filtered)
        flag[int(onset) : int(onset) + 3] = kind == "heater"
    np.savez(path, det=gain * values, heater=flag, fs=FS)
    return onsets / FS, *map(np.array, zip(*events, strict=True))


def outcomes(cli, is_filtered, gains, seed=0, count=50):
    """Yield the usable shares of the lone particles, of all particles, as stated, and of the fast events."""
    rng = np.random.default_rng(seed)
    source = [(energy, "particle") for energy in [*LINES * 35, *rng.uniform(30, 2400, 100)]]
    run("source.npz", source, is_filtered, rng)
    cli(
        "pulses",
        "source.npz",
        "data.target=det",
        "pulser.channel=heater",
        f"calibration.energies={LINES}",
        "save_recipe=r.npz",
    )
    for gain in gains:
        wanted = [(energy, "particle") for energy in ENERGIES] * count + [(100, "fast")] * count
        times, energies, kinds = run("run.npz", wanted, is_filtered, rng, gain)
        events = td.Recipe.load("r.npz").process("run.npz")
        gaps = np.abs(events["time"] - times[:, None])
        usable = (gaps.min(1) < 0.1) & events["usable"][gaps.argmin(1)]
        curve = events.summary["channels"]["det"]["efficiency"]
        is_lone = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf)) > 2
        particles = [(energies == energy) & (kinds == "particle") for energy in ENERGIES]
        kept, shares = np.transpose([(usable[own & is_lone].mean(), usable[own].mean()) for own in particles])
        yield kept, shares, np.interp(ENERGIES, curve["energy"], curve["efficiency"]), usable[kinds == "fast"].mean()


@pytest.mark.parametrize(("is_filtered", "gain"), [(True, 1.03), (False, 0.97)])
def test_the_cut_keeps_particles_up_to_twice_the_top_line_and_rejects_fast_events(cli, is_filtered, gain):
    [(kept, shares, stated, fast)] = outcomes(cli, is_filtered, [gain])
    assert kept.min() >= 0.95 and fast <= 0.05
    # The share at one energy is known only to 4 points.
    assert stated == pytest.approx(np.full(len(ENERGIES), shares.mean()), abs=0.05)
