import csv
import os
import re
import signal
import threading
import time

import numpy as np
import pytest
import torch
from scenes.recordings import write_hdf5
from scenes.synthetic import simple

import torchdenoise as td
from torchdenoise.campaign.cluster import connected, mapper_on
from torchdenoise.components import fingerprint


@pytest.fixture
def detector(tmp_path):
    """Eight channels, each more strongly coupled than the last, and one that holds nothing."""
    _, x, _ = simple(0, 150_000)
    own = np.random.default_rng(1).standard_normal((8, 150_000))
    targets = {f"ch/{i}": own[i] + 0.3 * i * np.roll(x[i % 2], 1) for i in range(8)}
    targets["ch/3"][40_000] += 300
    targets["ch/bad"] = np.full(150_000, np.nan)
    return td.open_recording(write_hdf5(tmp_path / "run.h5", {**targets, "a": x[0], "b": x[1]}, fs=100))


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_overview_names_failures_and_the_sensor_that_helps_each_channel(detector, tmp_path):
    for _ in ("fitted", "skipped"):
        td.fit_detector(detector, "ch", None, tmp_path, 2)
        page = (tmp_path / "overview.html").read_text(encoding="utf-8")
        cells = [re.findall(r"<td[^>]*>([^<]*)", row) for row in re.findall(r"<tr>(.*?)</tr>", page, re.S)]
        rows = {row[0]: row[1:] for row in cells if row}
        assert "8 of 9 channels have a filter, and 1 failed" in page and "missing data" in rows["ch/bad"][0]
        for channel in (4, 5, 6, 7):
            *_, gain, best = rows[f"ch/{channel}"]
            assert float(gain) == pytest.approx(10 * np.log10(1 + (0.3 * channel) ** 2), abs=0.2)
            assert best.startswith("ab"[channel % 2] + ":")


def test_more_work_is_sent_out_once_a_worker_arrives_and_no_dashboard_is_served():
    pytest.importorskip("distributed")
    with connected(1) as client:
        scheduler, drawn = client.cluster.scheduler, []
        assert scheduler.http_server.port != 8787 and not scheduler.http_application.applications
        results = mapper_on(client)(abs, (drawn.append(item) or item for item in range(20)))
        assert next(results) == 0 and len(drawn) == 3
        client.cluster.scale(2)
        client.wait_for_workers(2)
        assert next(results) == 1 and len(drawn) == 6
        assert list(results) == list(range(2, 20))


@pytest.mark.slow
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


def test_a_changed_loss_of_the_same_name_is_another_request():
    def loss_with(power):
        def loss(residual):
            return residual.abs().pow(power).mean()

        return loss

    assert fingerprint(loss_with(2)) == fingerprint(loss_with(2)) != fingerprint(loss_with(1))
    assert fingerprint(torch.nn.HuberLoss(delta=1)) != fingerprint(torch.nn.HuberLoss(delta=2))
