"""``torchdenoise bicoherence``."""

import numpy as np
import torch

from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, one_of
from torchdenoise.evaluation.inspection import trial_framing
from torchdenoise.io.lazy import by_rows
from torchdenoise.io.output import check_output, written_aside
from torchdenoise.pulses.noise_windows import joined, quiet
from torchdenoise.report.pictures import bicoherence_map, text
from torchdenoise.spectral.bicoherence import bicoherence_of
from torchdenoise.spectral.framing import Framing
from torchdenoise.storage.archive import to_bytes

LONGEST_DEFAULT = 2**11


def main(cfg: Config) -> Finished:
    out, data = inputs.output(cfg, "bicoherence.png"), inputs.open_data(cfg)
    if out.suffix not in (".png", ".pdf", ".svg", ".npz"):
        raise InputError(f"{out} must end in .png, .pdf or .svg, or in .npz for the numbers.")
    check_output(out, cfg["overwrite"], data.recording.paths)
    one_of("veto", cfg["veto"], ["auto", "none"])
    source = data.recording.select(
        inputs.targets_of(cfg, data), inputs.channel_names(data.recording, cfg["data"]["aux"]) or []
    )
    names = source.target_names + source.input_names
    if len(source.target_names) > 1 or len(names) > 3:
        raise InputError("A bicoherence takes one data.target, and in data.aux at most two sensors.")
    if cfg["window"] != "auto":
        framing = Framing.from_seconds(cfg["window"], source.fs)
    else:
        framing = Framing(
            min(trial_framing(source).length, 2**24 if cfg["f1"] and cfg["f2"] else LONGEST_DEFAULT),
            source.fs,
        )
    segments = source.segments
    if cfg["veto"] == "auto" and (starts := framing.starts(segments)).size:
        # One pulse couples all frequencies and would outweigh everything else.
        target = by_rows((source.length,), float, lambda start, stop: source.read_targets(start, stop)[0].numpy())
        segments = joined(quiet(starts, framing.length, [target], [], cfg["noise"]["rms_cut"], None), framing.length)
    rows = min(1, len(names) - 1), len(names) - 1, 0
    result = bicoherence_of(
        lambda start, stop: torch.cat([source.read_targets(start, stop), source.read_inputs(start, stop)]),
        segments,
        framing,
        (cfg["f1"], cfg["f2"]),
        rows,
    )
    with written_aside(out, cfg["overwrite"], data.recording.paths) as aside:
        if out.suffix == ".npz":
            aside.write_bytes(to_bytes(vars(result) | {"significance": result.significance}))
        else:
            figure = bicoherence_map([result])
            title = f"{names[rows[0]]}(f₁) × {names[rows[1]]}(f₂) with {names[0]}(f₁+f₂)"
            figure.suptitle(text(title) + " (simulated)" * bool(data.simulation))
            figure.savefig(aside, dpi=130)
    first, second = np.unravel_index(result.values.argmax(), result.values.shape)
    print(
        f"Highest bicoherence {result.values.max():.2f}, at {result.f1[first]:.5g} and {result.f2[second]:.5g} "
        f"Hz, from {result.windows} windows."
    )
    print(
        f"Chance passes {result.significance:.2f} in 5% of cells, and "
        f"{result.level(0.05 / result.values.size):.2f} in 5% of such maps."
    )
    print(f"Wrote {out}.")
    return Finished(out)
