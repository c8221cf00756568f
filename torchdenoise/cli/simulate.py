"""``torchdenoise simulate``."""

import numpy as np

from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, positive, whole_number
from torchdenoise.io.cleaned import Layout, check_suffix, write_channels
from torchdenoise.io.output import check_output, folder_written_aside
from torchdenoise.io.tables import write_table
from torchdenoise.limits import check_loaded_size
from torchdenoise.sources import pieces_of

CAMPAIGN_SECONDS = 1800.0


def main(cfg: Config) -> Finished:
    if cfg["data"]["path"]:
        raise InputError("simulate reads no data. Name the file to write with out=.")
    if cfg["scenario"] == inputs.CAMPAIGN:
        return _campaign(cfg)
    out = check_output(inputs.output(cfg, "mock.h5"), cfg["overwrite"])
    check_suffix(out)
    data = inputs.open_data(cfg)
    made, names = data.simulation, data.recording.names
    truth = {key: getattr(made, key).tolist() for key in ("template", "floor_psd", "pulse_times", "pulse_amplitudes")}
    record = {
        "simulated": cfg["scenario"],
        "seed": cfg["seed"],
        "floor_resolution": made.floor_resolution,
        **truth,
    }
    source = data.recording.select(names, [])
    chunks = ((start, source.read_targets(start, stop).numpy()) for start, stop in pieces_of(source.segments, 2**19))
    write_channels(
        out,
        Layout(names, ["V"] * len(names), made.fs, source.length, record=record),
        chunks,
        cfg["overwrite"],
    )
    print(f"Wrote {out}: {source.length / made.fs:g} s of {', '.join(names)} at {made.fs:g} Hz (simulated).")
    print(f"The detector's own noise allows a resolution of {made.floor_resolution:.4g} V.")
    return Finished(out)


def _campaign(cfg: Config) -> Finished:
    from torchdenoise.simulation import campaign

    out = inputs.output(cfg, "campaign", folder=True)
    duration = CAMPAIGN_SECONDS if cfg["duration"] is None else positive("duration", cfg["duration"], "seconds")
    whole_number("seed", cfg["seed"], 0, 2**60)
    check_loaded_size(f"A simulation of {duration:g} s", 128 * duration * campaign.FS, "Use a shorter duration.")
    if duration < campaign.HEATER_PERIOD:
        raise InputError(f"duration={duration:g} is too short for a campaign. Use at least {campaign.HEATER_PERIOD:g}.")
    check_output(out, cfg["overwrite"], folder=True)
    rows = []
    with folder_written_aside(out, cfg["overwrite"]) as folder:
        for number, (name, conditions) in enumerate(campaign.RUNS.items()):
            run = campaign.simulate_run(conditions, duration, len(campaign.RUNS) * cfg["seed"] + number)
            samples, start = np.array(list(run.channels.values())), campaign.FIRST_START + number * campaign.RUN_SPACING
            layout = Layout(list(run.channels), ["V"] * len(samples), campaign.FS, samples.shape[1], start)
            layout.record = {"simulated": inputs.CAMPAIGN, "seed": cfg["seed"]}
            write_channels(folder / f"{name}.h5", layout, [(0, samples)], overwrite=False)
            rows += [(f"{name}.h5", *row) for row in run.truth.tolist()]
        write_table(folder / "truth.csv", ["file", *(campaign.TRUTH.names or ())], rows)
    print(f"Wrote {', '.join(f'{name}.h5' for name in campaign.RUNS)} into {out}: {duration:g} s each (simulated).")
    print(f"The true events are in {out / 'truth.csv'}. The source's lines are at {list(campaign.THORIUM)} keV.")
    return Finished(out)
