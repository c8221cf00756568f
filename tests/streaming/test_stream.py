import numpy as np
import pytest
import torch
from scenes.synthetic import add_pulses, laboratory, mode, pulse, resolution, simple

import torchdenoise as td

FS = 250.0
TEMPLATE = pulse(FS, 2)


def streamed(stream, y, x, sizes):
    edges = np.minimum(np.cumsum([0, *sizes, y.shape[-1]]), y.shape[-1])
    pieces = [stream.push(y[..., a:b], x[:, a:b]) for a, b in zip(edges, edges[1:], strict=False)]
    assert np.array_equal(
        np.cumsum([p.shape[-1] for p in pieces]),
        (edges[1:] - round(stream.latency * stream.model.fs)).clip(0),
    )
    return np.concatenate([*pieces, stream.flush()], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_chunks_give_the_batch_result_after_a_fixed_latency(seed):
    rng = np.random.default_rng(seed)
    y, x, own = simple(seed, 30_000)
    y = np.stack([y, np.roll(x[0], 40) ** 2 + own]) if seed % 2 else y
    model = td.fit(y, x, 100, rng.choice([0.5, 2.55]), model="quadratic", oversample=2)
    length = [5, 300, 8000][seed % 3]
    y, x = y[..., :length], x[:, :length].copy()
    x[0, rng.integers(0, length, 2)] = [400, np.nan]
    sizes = rng.choice([0, 1, 7, 100, 1500], 40)
    np.testing.assert_allclose(streamed(model.stream(), y, x, sizes), model.denoise(y, x), atol=1e-7)


def test_memory_stays_bounded_and_tensors_stay_tensors():
    y, x = (torch.from_numpy(array).float() for array in simple(1, 100_000)[:2])
    stream = td.fit(y, x, 100, 2).stream(memory=20)
    held = []
    for start in range(0, 30_000, 500):
        out = stream.push(y[start : start + 500], x[:, start : start + 500])
        held.append(stream.buffer.shape[-1])
    assert (
        out.dtype == torch.float32
        and max(held[30:]) <= max(held[:30]) < 4000
        and stream.members[0].adaptation.history[0].spectra.shape[1] < 100
    )
    stream.flush()
    with pytest.raises(td.InputError, match="flushed"):
        stream.push(y, x)


@pytest.mark.slow
def test_a_swinging_coupling_is_followed_and_pulses_pass():
    y, x, own = laboratory(150, 4200, FS, strength=1.8)
    y = own + (y - own) * (1 + 0.5 * np.sin(2 * np.pi * (np.arange(len(y)) / FS - 300) / 3600))
    model, starts = td.fit(y[:150_000], x[:, :150_000], FS, 5), np.arange(20_000, 900_000, 30_011)
    y, x, own = y[150_000:], x[:, 150_000:], own[150_000:]
    pulses = add_pulses(0 * y, TEMPLATE, starts, 500)
    stream = model.stream(memory=60)
    clean, floor = streamed(stream, y + pulses, x, [100_000] * 8), resolution(own, TEMPLATE, FS)
    assert resolution(clean - pulses, TEMPLATE, FS) < 1.04 * floor
    assert resolution(model.denoise(y, x), TEMPLATE, FS) > 1.06 * floor
    assert len(starts) <= stream.members[0].adaptation.vetoed[0] <= 4 * len(starts)
    of = td.OptimalFilter(TEMPLATE, own.reshape(-1, 500), FS)
    errors = of.amplitude(np.stack([(clean - own)[start : start + 500] for start in starts])) - 500
    assert abs(errors).max() < floor


@pytest.mark.slow
def test_adapting_does_no_harm_and_lets_go_of_a_coupling_that_ends():
    rng = np.random.default_rng(2)
    x, own = rng.standard_normal((4, 200_000)), rng.standard_normal(200_000)
    y = own + 2 * mode(x[0], 10, 2, FS) * (np.arange(200_000) < 80_000)
    clean = streamed(td.fit(y[:50_000], x[:, :50_000], FS, 2).stream(memory=30), y[50_000:], x[:, 50_000:], [])
    assert resolution(clean[-60_000:], TEMPLATE, FS) < 1.01 * resolution(own[-60_000:], TEMPLATE, FS)


@pytest.mark.slow
def test_the_filter_never_sees_the_future_and_its_state_survives_a_restart(tmp_path):
    y, x, _ = simple(3, 30_000)
    model = td.fit(0.5 * y, x, 100, 2)
    whole = streamed(model.stream(memory=20), y, x, [])
    assert whole[-5000:].std() < 0.3 * whole[:500].std()
    changed = streamed(model.stream(memory=20), np.where(np.arange(30_000) < 12_345, y, -y), x, [333] * 80)
    np.testing.assert_allclose(changed[:12_345], whole[:12_345], atol=1e-9)
    stream = model.stream(memory=20)
    first = stream.push(y[:12_345], x[:, :12_345])
    stream.save(tmp_path / "state.npz")
    resumed = td.Stream.load(tmp_path / "state.npz")
    np.testing.assert_allclose(
        np.concatenate([first, resumed.push(y[12_345:], x[:, 12_345:]), resumed.flush()]), whole, atol=1e-9
    )
