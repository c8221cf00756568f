import base64
import json
import re
from html import escape

import numpy as np
import pytest
from scenes.synthetic import simple

import torchdenoise as td
from torchdenoise.drawing.figures import panel, subplots
from torchdenoise.drawing.traces import FREQUENCY, axis, style, trace
from torchdenoise.report import markup


def charts_in(page):
    found = re.findall(r'<h2>([^<]*)</h2>(?:(?!<h2>).)*?<script type="application/json">(.*?)</script>', page, re.S)
    return {title: json.loads(stored) for title, stored in found}


def values(array):
    return np.frombuffer(base64.b64decode(array["bdata"]), "<f4")


@pytest.mark.slow
def test_the_report_draws_the_measured_spectra_with_the_recommended_method_on_top(comparison, sensor_name):
    page = comparison.to_html()
    charts, spectra = charts_in(page), comparison.results[0].spectra
    assert list(charts)[:3] == ["Noise spectra", "Energy spectrum", "Closed form against training"]
    assert {"Transfer functions", "Coherence"} <= set(charts) and "<table" not in page.partition(
        "Energy spectrum</h2>"
    )[0]
    first = [trace for trace in charts["Noise spectra"]["data"] if trace["yaxis"] == "y"]
    assert first[-1]["name"] == comparison.metrics["verdict"]["method"] == "linear-analytic"
    drawn = values(next(trace for trace in first if trace["name"] == "raw")["y"])
    np.testing.assert_allclose(drawn, np.sqrt(spectra.psd["raw"][0, -len(drawn) :]), rtol=1e-6)
    assert any(trace.get("fill") for trace in charts["Transfer functions"]["data"])
    assert sensor_name not in page and escape(sensor_name) in page
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", page)


def test_a_page_with_millions_of_bins_stays_small_and_keeps_its_lines():
    frequencies, rng = np.arange(1, 2_000_001) * 0.01, np.random.default_rng(0)
    curves = [trace(frequencies, rng.uniform(1, 2, len(frequencies)), style(name, "#000000")) for name in "ab"]
    curves[0]["y"][1_234_567] = 50
    chart = subplots([[panel(FREQUENCY, axis(log=True), curves)]])
    page = markup.document("x", [markup.Section("Spectra", [markup.Plot(chart, "")])])
    drawn = charts_in(page)["Spectra"]["data"][0]
    assert len(page.encode()) < 9e6 and "Where points crowd" in page
    assert values(drawn["x"])[values(drawn["y"]) == 50] == pytest.approx([12_345.68])


def test_a_model_plots_its_own_transfer_functions():
    y, x, _ = simple(0, 20_000)
    model = td.fit(y, {"a": x[0], "b": x[1]}, 100.0, 2.0)
    curves = [np.asarray(trace.y) for trace in model.plot().data if trace.name == "b" and trace.opacity == 1]
    expected = np.abs(model.transfer[0, 1, 1:])
    assert any(len(curve) == len(expected) and np.allclose(curve, expected) for curve in curves)
    with pytest.raises(td.InputError, match="nobody"):
        model.plot("nobody")


@pytest.mark.slow
def test_a_comparison_shows_itself_in_a_notebook_without_scripts(comparison):
    view = comparison._repr_html_()
    assert escape(comparison.metrics["verdict"]["text"]) in view and "<img" in view and "<script" not in view
    assert {"raw", "linear-analytic"} <= {trace.name for trace in comparison.plot().data}
