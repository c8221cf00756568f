"""The text of ``--help``. It imports no library, so it answers at once."""

import inspect
from importlib.resources import files

from torchdenoise.cli.schema import COMMANDS, settings_of

# Most users need these settings, so they lead the list.
FIRST = ("recipe", "filter", "out", "window", "methods", "model", "solver", "calibration", "data")
COMMON = """
Settings are Hydra overrides. Times are in seconds, and frequencies in Hz.
  --multirun, -m         sweep comma-separated values: window=10,50 'out=f_${window}.npz' hydra/launcher=joblib
  --config-dir FOLDER    your own configs and experiment/ files; --config-path is the same
  --config-name NAME     the file of settings in that folder, such as the config that a run saved
  --cfg [job|hydra|all]  print the settings with their values, and stop; also --resolve, --package NAME and --info"""


def _described(name: str) -> list[str]:
    """Return the line on what a command does, followed by its examples."""
    return [line for line in inspect.cleandoc(COMMANDS[name].__doc__ or "").splitlines() if line]


def overview() -> str:
    commands = "\n".join(f"  {name:<13}{_described(name)[0]}" for name in COMMANDS)
    return (
        "Remove environmental noise from a detector with auxiliary sensors.\n\n"
        f"usage: torchdenoise COMMAND [FILE ...] [key=value ...]\n\n{commands}\n{COMMON}\n\n"
        "Start with: torchdenoise inspect YOUR_FILE\nMore on each: torchdenoise COMMAND --help"
    )


def of_command(name: str) -> str:
    purpose, *examples = _described(name)
    settings = settings_of(COMMANDS[name])
    sections = list(dict.fromkeys([*FIRST, *(key.partition(".")[0] for key in settings)]))
    keys = sorted(settings, key=lambda key: sections.index(key.partition(".")[0]))
    lines = [f"usage: torchdenoise {name} [FILE ...] [key=value ...]", "", purpose, ""]
    lines += [*(f"  {example}" for example in examples), ""]
    lines += [f"  {key:<26}{settings[key].meaning}" for key in keys]
    if "scenario" in settings:
        experiments = sorted(
            own.name.removesuffix(".yaml") for own in (files("torchdenoise.conf") / "experiment").iterdir()
        )
        lines += ["", f"The experiments are: {', '.join(experiments)}."]
    return "\n".join([*lines, COMMON])
