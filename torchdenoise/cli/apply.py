"""``torchdenoise apply``."""

from pathlib import Path

from torchdenoise.campaign.apply_detector import apply_detector
from torchdenoise.campaign.cluster import connected
from torchdenoise.campaign.recordings import apply
from torchdenoise.cli import inputs
from torchdenoise.cli.components import own_branch
from torchdenoise.cli.fit import is_folder, print_outcomes
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.formats import expand
from torchdenoise.models.denoiser import load
from torchdenoise.solvers.options import checked_device


def main(cfg: Config) -> Finished:
    filters = expand(cfg["filter"] or inputs.the_filter(cfg))
    filters = [path for path in filters if path.suffix != ".csv" or len(filters) == 1]
    many = is_folder(Path(cfg["out"])) if cfg["out"] else len(filters) > 1
    out, recording = (
        inputs.output(cfg, "cleaned" if many else "clean.h5", many),
        inputs.open_data(cfg).recording,
    )
    shared = {key: cfg[key] for key in ("guard", "memory", "overwrite")}
    branch = own_branch(cfg)
    if len(filters) > 1 and not many:
        raise InputError(f"{len(filters)} filters write one file each, so out= must be a folder, not {out}.")
    if cfg["data"]["align"]:
        recording = inputs.aligned(cfg, inputs.Data(recording), load(filters[0], branch)).recording
    with connected(cfg["cluster"]["workers"], cfg["cluster"]["address"]) as client:
        if many:
            size = cfg["cluster"]["group_size"]
            shared |= {"client": client, "group_size": size, "device": cfg["device"], "branch": branch}
            shared["target"] = inputs.channel_names(recording, cfg["data"]["target"])
            if cfg["data"]["aux"]:
                warn(
                    Note(
                        "unused-setting",
                        "data.aux has no effect here, because each filter of a folder reads its sensors by their "
                        "names.",
                        settings=["data.aux"],
                    )
                )
            return print_outcomes(apply_detector(filters, recording, out, **shared), out)
        model = load(filters[0], branch).to(checked_device(cfg["device"]))
        target, aux = (inputs.channel_names(recording, cfg["data"][key]) for key in ("target", "aux"))
        record = apply(model, recording, out, target=target, aux=aux, client=client, **shared)
    for name, spans in record["guarded_samples"].items():
        if spans:
            seconds = sum(stop - start for start, stop in spans) / model.fs
            print(
                f"{name}: the guard left a sensor out in {len(spans)} places, {seconds:.4g} s in all. "
                "The file lists them."
            )
    print(f"Wrote {out}.")
    return Finished(out)
