"""``torchdenoise simulate``."""

from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError
from torchdenoise.io.safely import check_output
from torchdenoise.io.writers import Layout, output_format, write_channels
from torchdenoise.sources import pieces_of


def main(cfg: Config) -> Finished:
    if cfg["data"]["path"]:
        raise InputError("simulate reads no data. Name the file to write with out=.")
    out = check_output(inputs.output(cfg, "mock.h5"), cfg["overwrite"])
    output_format(out)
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
