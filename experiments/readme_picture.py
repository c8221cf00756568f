"""The README's picture: the held-out noise spectrum of the paper's simulation, before and after.

python experiments/readme_picture.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchdenoise as td

if __name__ == "__main__":
    made = td.simulate("simulation", seed=9000)
    study = td.Study(methods=["linear-analytic"])
    result = td.compare(made.target, made.aux, made.fs, 5.0, study, template=made.template).results[0]
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axis = figure.subplots()
    for name, label, colour in (("raw", "Raw", "#999999"), ("linear-analytic", "Cleaned", "#0072B2")):
        own = result.metrics["methods"][name]
        label += f": resolution {1e6 * own['resolution']:.0f} ± {1e6 * own['resolution_error']:.0f} µV"
        density = np.sqrt(result.spectra.psd[name][0, 2:-1])
        axis.loglog(result.spectra.framing.frequencies[2:-1], density, color=colour, linewidth=1, label=label)
    axis.set(xlabel="Frequency [Hz]", ylabel="Noise density [V/√Hz]", xmargin=0)
    axis.legend(title="Simulated, held-out data", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(Path(__file__).parents[1] / "docs" / "spectrum.png", dpi=110, metadata={"Software": None})
