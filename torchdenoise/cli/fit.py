"""``torchdenoise fit``."""

from pathlib import Path

import numpy as np

from torchdenoise.api import fit_options, warn_of_notes
from torchdenoise.campaign.cluster import connected, mapper_on
from torchdenoise.campaign.outcomes import OVERVIEW, SUMMARY, Outcome
from torchdenoise.campaign.recordings import fit_channels
from torchdenoise.cleaning.diagnostics import total_gain
from torchdenoise.cli import inputs, terminal
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.components import name_of
from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.output import check_output, file_name
from torchdenoise.models.denoiser import ArrayDenoiser, Denoiser
from torchdenoise.report import tables
from torchdenoise.storage.filter_file import save_filter
from torchdenoise.workflows.fit_detector import fit_detector


def is_folder(out: Path) -> bool:
    return out.is_dir() or not out.suffix


def main(cfg: Config) -> Finished:
    many = is_folder(Path(cfg["out"] or "filter.npz"))
    out, data = inputs.output(cfg, "filter.npz", many), inputs.open_data(cfg)
    targets = data.recording.resolve(inputs.targets_of(cfg, data))
    first = data.recording.select(targets[:1], [])
    keywords = inputs.fit_keywords(cfg, inputs.template_of(cfg, data, first.fs, targets[0], first.event_length))
    keywords["trainer"]["checkpoint_dir"] = keywords["trainer"]["checkpoint_dir"] or str(
        inputs.output(cfg | {"out": None}, "checkpoints", True)
    )
    options = fit_options(**keywords)
    if not many and out.suffix != ".npz":
        raise InputError(f"{out} must end in .npz, or be a folder for one filter per channel.")
    check_output(out, cfg["overwrite"] or many, inputs.input_files(cfg, data), many)
    data = inputs.aligned(cfg, data)
    with connected(cfg["cluster"]["workers"], cfg["cluster"]["address"]) as client:
        if many:
            shared = {
                "overwrite": cfg["overwrite"],
                "client": client,
                "group_size": cfg["cluster"]["group_size"],
            }
            sensors = inputs.sensors_of(cfg, data)
            outcomes = fit_detector(data.recording, targets, sensors, out, cfg["window"], **shared, **keywords)
            finished = print_outcomes(outcomes, out)
            print(f"For what helps where, open {out / OVERVIEW}.")
            return finished
        model = fit_channels(inputs.source_of(cfg, data), cfg["window"], options, mapper_on(client))
    warn_of_notes(model)
    save_filter(model, out, cfg["overwrite"])
    if options.trainer.log_dir and name_of(options.trainer.logger or "TensorBoardLogger") == "TensorBoardLogger":
        _write_hyperparameters(model, Path(options.trainer.log_dir))
    band = model.frequencies[[min(2, len(model.frequencies) - 2), -1]]
    parts = model.members if isinstance(model, ArrayDenoiser) else [model]
    gains = np.concatenate([total_gain(part, band)[:, 0] for part in parts])
    for name, gain, veto in zip(model.target_names, gains, model.info["veto"], strict=True):
        print(
            f"{name}: the noise RMS is expected to fall to {np.power(10, -gain / 20):.3f} of raw. "
            "'run' measures it on held-out data."
        )
        terminal.print_table(**vars(tables.veto(veto)))
    for name, own in model.neighbours.items() if isinstance(model, ArrayDenoiser) else ():
        print(f"The neighbours of {name}: {', '.join(own) or 'none'}")
    if crosstalk := tables.crosstalk(model.crosstalk):
        terminal.print_table(**vars(crosstalk))
    for number, branch in enumerate(branch for part in parts for branch in part.branches()):
        print(f"Branch {number}: ({branch.summaries[0]}) times ({branch.summaries[1]})")
    print(f"Wrote {out}, with window={model.window:g}.")
    return Finished(out, float(np.mean(10 ** (-gains / 20))))


def _write_hyperparameters(model: Denoiser, folder: Path) -> None:
    """Enter each training in TensorBoard's table of hyperparameters, so that the jobs of a sweep can be compared."""
    from torchdenoise.report.tensorboard_runs import write_fit

    if not isinstance(model, ArrayDenoiser):
        return write_fit(model, folder) if "training" in model.info else None
    for member in model.members:
        _write_hyperparameters(member, folder / file_name(member.target_names[0], model.target_names))


def print_outcomes(outcomes: list[Outcome], out: Path) -> Finished:
    failed = [outcome for outcome in outcomes if outcome.status == "failed"]
    if len(failed) == len(outcomes):
        raise InputError(f"No channel succeeded. {failed[0].channel}: {failed[0].message}")
    for outcome in failed:
        warn(Note("job-failed", f"{outcome.channel} failed: {outcome.message}", outcome.channel))
    rows = [[o.channel, o.status, "" if o.gain_db is None else f"{o.gain_db:.2f}"] for o in outcomes]
    shown = rows if len(rows) <= 40 else [*rows[:20], ["...", "", ""], *rows[-20:]]
    terminal.print_table(
        f"{len(rows) - len(failed)} of {len(rows)} channels; all are in {out / SUMMARY}",
        ["Channel", "Status", "Expected gain [dB]"],
        shown,
    )
    ratios = [outcome.rms_ratio for outcome in outcomes if outcome.rms_ratio is not None]
    return Finished(out, float(np.mean(ratios)) if ratios else None)
