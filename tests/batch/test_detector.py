import csv
import os
import signal
import threading
import time

import numpy as np
import pytest
from recordings import write_hdf5
from synthetic import simple

import torchdenoise as td
from torchdenoise.batch.cluster import connected


@pytest.fixture
def detector(tmp_path):
    """Eight channels, each more strongly coupled than the last, and one that holds nothing."""
    _, x, _ = simple(0, 150_000)
    own = np.random.default_rng(1).standard_normal((8, 150_000))
    targets = {f"ch/{i}": own[i] + 0.3 * i * np.roll(x[i % 2], 1) for i in range(8)}
    targets["ch/3"][40_000] += 300
    targets["ch/bad"] = np.full(150_000, np.nan)
    return td.open_recording(write_hdf5(tmp_path / "run.h5", {**targets, "a": x[0], "b": x[1]}, fs=100))


def test_a_bad_channel_stops_nothing_and_a_rerun_skips_what_is_done(detector, tmp_path):
    outcomes = td.fit_detector(detector, "ch", None, tmp_path / "filters", 2)
    assert [o.channel for o in outcomes] == [*(f"ch/{i}" for i in range(7, -1, -1)), "ch/bad"]
    assert outcomes[-1].status == "failed" and "missing data" in outcomes[-1].message
    assert outcomes[0].rms_ratio == pytest.approx((1 + 2.1**2) ** -0.5, rel=0.02)
    with (tmp_path / "filters" / "summary.csv").open() as file:
        assert [row["channel"] for row in csv.DictReader(file)] == [o.channel for o in outcomes]
    (tmp_path / "filters" / outcomes[2].file).unlink()
    again = td.fit_detector(detector, "ch", None, tmp_path / "filters", 2)
    assert [o.status for o in again] == ["skipped"] * 2 + ["done"] + ["skipped"] * 5 + ["failed"]
    assert "other data or settings" in td.fit_detector(detector, "ch/1", ["a", "b"], tmp_path / "filters", 4)[0].message

    for status in ("done", "skipped"):
        assert {o.status for o in td.apply_detector(tmp_path / "filters", detector, tmp_path / "clean")} == {status}
    alone = td.fit_recording(detector, "ch/3", ["a", "b"], 2).denoise(
        detector.read("ch/3"), [detector.read("a"), detector.read("b")]
    )
    np.testing.assert_allclose(td.open_recording(tmp_path / "clean" / "ch%2F3.h5").read("ch/3"), alone, atol=5e-3)


def test_two_workers_give_the_in_process_result_though_one_is_killed(detector, tmp_path):
    pytest.importorskip("distributed")

    def everything(folder, client):
        td.fit_detector(detector, "ch", None, folder / "filters", 2, client=client, group_size=2)
        td.apply_detector(folder / "filters", detector, folder / "clean", client=client, group_size=2)
        td.fit_detector(detector, "ch/5", ["a", "b"], folder / "spans", 0.5, client=client)
        model = td.fit_recording(detector, "ch/6", ["a", "b"], 0.5, client=client)
        td.apply(model, detector, folder / "one.h5", client=client)
        cleaned = td.open_recording(folder / "clean" / "*.h5")
        extra = [
            td.open_recording(folder / "one.h5").read("ch/6"),
            td.load(folder / "spans" / "ch%2F5.npz").transfer,
        ]
        return [cleaned.read(name) for name in cleaned.names] + extra

    with connected(workers=2) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(6000):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and list((tmp_path / "dask" / "filters").glob("ch*.npz")):
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    return killed.append(busy[0])
                time.sleep(0.01)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        spread = everything(tmp_path / "dask", client)
        killer.join()
    assert killed and len(spread) == 10
    for theirs, ours in zip(spread, everything(tmp_path / "local", None), strict=True):
        np.testing.assert_allclose(theirs, ours, atol=1e-9)
