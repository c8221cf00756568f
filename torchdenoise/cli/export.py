"""``torchdenoise export``."""

from torchdenoise.cli import inputs
from torchdenoise.cli.settings import Config
from torchdenoise.cli.terminal import Finished
from torchdenoise.io.output import check_output
from torchdenoise.models.export import export


def main(cfg: Config) -> Finished:
    out = check_output(inputs.output(cfg, "portable", folder=True), True, folder=True)
    export(inputs.the_filter(cfg), out, cfg["overwrite"], guard=cfg["guard"])
    print(f"Wrote {out / 'filter.npz'} and {out / 'apply_filter.py'}, which needs only NumPy.")
    return Finished(out)
