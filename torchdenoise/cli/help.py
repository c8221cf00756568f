"""The text of ``--help``. It imports nothing, so it answers at once."""

DATA = """
Data
  FILE, data.path=FILE   files, a folder or a glob: HDF5, NPZ, text, Parquet, LJH, LH5, ROOT, TDMS, MAT and more
  data.target=NAME       the detector channel; a list or a glob for several
  'data.aux=[A,B]'       the sensors (default: every other channel)
  data.fs=HZ             the sample rate, where the file has none
  data.align=true        the sensors are on another digitiser: find their offset and drift"""

FIT = """
Fit
  window=SECONDS         the filter's length (default: auto)
  model=NAME             linear, quadratic, mixing or network; also model.degree=3, model.pairs=true
  solver=NAME            analytic, gradient (trains on spectra) or minibatch (trains the layers on samples)
  regularize=VALUE       auto, none (the paper's estimate) or a ridge strength
  veto=VALUE             auto or none
  transients=VALUE       for those that target and sensors share: auto, signal (kept) or noise (subtracted)
  neighbours=VALUE       also clean each target with other targets: auto, all or a number of them
  latency=SECONDS        how far the filter may look ahead; 0 is causal (default: two-sided)
  trainer=NAME           adam, lbfgs or sgd; also trainer.start=analytic, trainer.resume=FILE, trainer.devices=2
  loss._target_=CLASS    a loss of your own; also model.branch._target_= and +callbacks.NAME._target_=
  logger=NAME            tensorboard, csv or none; also optimizer=adamw, scheduler=cosine, or a _target_ for each
  device=NAME            where to compute (default: cpu)"""

PULSES = """
Pulses
  template.path=FILE     a pulse, or records to average (default: found in the data)
  template.rise=S template.decay=S template.length=S
  trigger.threshold=6    in sigma; also trigger.polarity, trigger.channel=NAME, trigger.times=FILE
  pulser.channel=NAME    marks a heater's or an LED's pulses; also pulser.times=FILE or pulser.period=S
  shape.cut=4            the highest shape score of a usable event, in sigma
  'combine=[[A,B]]'      channels that see one energy in a fixed proportion; each event gets one row, under A
  'companions=[[A,B]]'   B is measured at the times of A's events, with an amplitude of its own
  noise.path=FILE        a pulse-free recording for the optimal filter
  'calibration.energies=[960,3500]'   known lines, in calibration.unit (default: keV); or by name, such as
                         MnKAlpha and CuKBeta, or a source: Fe55, Co60 or Th232
  'calibration.peaks=[A,B]'   their rough amplitudes, where the match is in doubt
  calibration.curve=NAME auto, quadratic or spline"""

CLUSTER = """
Many channels
  out=FOLDER             one file per channel and a ranked summary.csv; a rerun skips finished files
  cluster.workers=N      a local Dask cluster, or cluster.address=URL for a running scheduler"""

# Command: one line on what it does, examples, and its settings.
COMMANDS = {
    "run": (
        "compare methods on held-out data, and write a report",
        [
            "",
            "experiment=cuore out=results",
            "data.path=run1.h5 data.target=det 'data.aux=[acc_x,acc_y]' window=50 out=results",
        ],
        "\n  experiment=NAME        simulation, light_detector, cuore, heating, rattling, drift, calibration, tower,"
        "\n                         online or scintillating"
        "\n  duration=SECONDS seed=N"
        "\n  holdout=0.5            the share of the data, at its end, that no fit sees"
        "\n  'methods=[...]'        such as linear-analytic (default: each model up to model=, with two solvers)"
        "\n  trigger.false_rate=HZ  at which the energy thresholds are compared"
        "\n  'latencies=[0,0.02]'   also plot the analytic and gradient solvers against latency"
        "\n  filter=FILE            also score this filter as it is, beside the new fits"
        "\n  memory=SECONDS         also compare a stream that adapts\n" + DATA + "\n" + FIT + "\n" + PULSES,
    ),
    "inspect": (
        "list a recording's channels and flaws; with a target, rank the sensors",
        ["data.path=run1.h5 data.target=det"],
        DATA,
    ),
    "fit": (
        "fit a filter and save it",
        [
            "data.path=run1.h5 data.target=det window=50 model=quadratic out=filter.npz",
            "data.path=run1.h5 'data.target=ch*' window=50 out=filters",
        ],
        DATA + "\n" + FIT + "\n" + CLUSTER,
    ),
    "apply": (
        "clean a recording with a filter",
        ["filter=filter.npz data.path=run2.h5 out=clean.h5", "filter=filters data.path=run2.h5 out=cleaned"],
        "\n  filter=FILE            a filter, or a folder of them; it names the channels"
        "\n  out=FILE               .h5, .npz or .csv"
        "\n  guard=false            subtract a sensor even where it has a glitch"
        "\n  model.branch._target_=CLASS   the module of your own that the filter was trained with, if any"
        "\n  memory=SECONDS         keep adapting the filter while cleaning\n" + DATA + "\n" + CLUSTER,
    ),
    "pulses": (
        "write one row per event: time, amplitude, energy, chi2, flags",
        [
            "data.path=physics*.h5 recipe=results/recipe.npz out=events.csv",
            "data.path=run2.h5 filter=filter.npz out=events.csv",
        ],
        "\n  recipe=FILE            take everything from this recipe, and treat each file as a run of its own"
        "\n  filter=FILE            without a recipe: clean with this filter, or a folder of them, first"
        "\n  save_recipe=FILE       without a recipe: write one from what is learned here"
        "\n  out=FILE               .csv, .h5 or .parquet; the live time and efficiency go into a JSON file beside it"
        "\n  trigger.false_rate=HZ  set the threshold by the triggers per second that noise may give"
        "\n  coincidence.window=S   particles within this time form a group (default: the longest rise)"
        "\n  cluster.workers=N      share the channels and files out on a local Dask cluster\n" + DATA + "\n" + PULSES,
    ),
    "bicoherence": (
        "plot phase coupling between frequencies",
        ["data.path=run1.h5 data.target=det window=20 'f1=[270,290]' 'f2=[0,12]' out=bicoherence.png"],
        "\n  'f1=[LO,HI]' 'f2=[LO,HI]'   bands in Hz (default: everything)"
        "\n  'data.aux=[A,B]'       take f1 from A and f2 from B, or both from one sensor, and f1+f2 from the target"
        "\n  out=FILE               .png, .pdf or .svg, or .npz for the numbers\n" + DATA,
    ),
    "simulate": (
        "write a simulated recording",
        ["experiment=cuore out=mock.h5", "experiment=campaign out=campaign"],
        "\n  experiment=NAME        simulation, light_detector, cuore, heating, rattling, drift, calibration, tower,"
        "\n                         online or scintillating; or campaign, for a calibration run and physics runs"
        "\n  duration=SECONDS seed=N",
    ),
    "export": (
        "write a filter and a script that applies it with NumPy alone",
        ["filter=checkpoints/last.ckpt out=portable"],
        "\n  filter=FILE            a filter or a checkpoint\n  out=FOLDER"
        "\n  guard=false            export a filter even though its script would change pulses",
    ),
}

COMMON = """
Settings are Hydra overrides. An output that exists is replaced only with overwrite=true.
  --multirun, -m         sweep comma-separated values: window=10,50 'out=f_${window}.npz' hydra/launcher=joblib
  --config-dir FOLDER    your own configs and experiment/ files; --config-path is the same
  --config-name NAME     the file of settings in that folder, such as the config that a run saved
  --cfg [job|hydra|all]  print the settings and stop; also --resolve, --package NAME and --info"""


def overview() -> str:
    commands = "\n".join(f"  {name:<13}{entry[0]}" for name, entry in COMMANDS.items())
    return (
        "Remove environmental noise from a detector with auxiliary sensors.\n\n"
        f"usage: torchdenoise COMMAND [FILE ...] [key=value ...]\n\n{commands}\n{COMMON}\n\n"
        "Start with: torchdenoise inspect YOUR_FILE\nMore on each: torchdenoise COMMAND --help"
    )


def of_command(name: str) -> str:
    purpose, examples, settings = COMMANDS[name]
    lines = "\n".join(f"  torchdenoise {name} {example}".rstrip() for example in examples)
    usage = f"usage: torchdenoise {name} [FILE ...] [key=value ...]"
    return f"{usage}\n\n{purpose.capitalize()}.\n\n{lines}\n{settings}\n{COMMON}"
