"""The structured config of each command. Its help, its checks and its warning of unused settings follow from it.

The defaults are in ``conf/``. Times are in seconds, and frequencies in Hz.
"""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from functools import cache
from typing import Annotated, Any, NewType, get_args, get_origin

# Hydra would turn a channel named 1 into a number, so these kinds are quoted for it.
Text = NewType("Text", str)
Names = NewType("Names", list[str])
NameGroups = NewType("NameGroups", list[list[str]])
# A saved config holds these as absolute paths.
File = NewType("File", str)
Files = NewType("Files", list[str])
TimesOrFile = NewType("TimesOrFile", list[float])
# Its keys are the arguments of a class, or channels.
FreeForm = NewType("FreeForm", dict[str, Any])


@dataclass
class DataSettings:
    path: Annotated[Files, "Files, folders or globs. A bare path on the command line means the same."]
    target: Annotated[Names, "The detector. A list or a glob gives several, or picks some of a filter's or recipe's."]
    aux: Annotated[Names, "The sensors. The default is every other channel."]
    fs: Annotated[float, "A missing rate. If all channels state the same rate, it replaces that one."]
    align: Annotated[bool, "Whether to find the offset and drift of sensors on another digitiser"]
    max_offset: Annotated[float, "The largest offset that is tried"]
    format: Annotated[str, "hdf5, npz, npy, text, parquet, ljh, root, tdms, matlab, wav, raw, sac or mseed"]
    layout: Annotated[str, "What an array holds: channels in rows or columns, events, continuous or channels_first"]
    names: Annotated[Names, "The names of each file's channels, or of all the files' channels, in order"]
    dtype: Annotated[Text, "The type of a raw binary file's samples"]
    channels: Annotated[int, "The number of a raw binary file's interleaved channels"]
    header_bytes: Annotated[int, "The bytes before a raw binary file's samples"]
    delimiter: Annotated[Text, "What separates a text file's cells"]
    decimal: Annotated[Text, "A text file's decimal sign"]
    encoding: Annotated[Text, "A text file's encoding"]
    day_first: Annotated[bool | None, "Whether a text file's dates begin with the day"]
    time_unit: Annotated[str, "The unit of a time column, such as s, ms, ns or days"]
    time_column: Annotated[Text, "The column that is the clock, or none"]
    max_gap: Annotated[int, "The most samples that are bridged at a gap in a time column"]
    channel_column: Annotated[Names, "The columns that say which detector each row belongs to, or none"]
    gain: Annotated[str, "Whether to multiply or divide each record by the column gain, or to ignore it"]
    states: Annotated[Names, "The experiment states whose LJH records are read"]


@dataclass
class BranchSettings:
    branch: Annotated[FreeForm, "A feature module of your own, as model.branch._target_=CLASS"]


@dataclass
class ModelSettings(BranchSettings):
    name: Annotated[str, "Set it with model=linear, quadratic, mixing or network. run adds the simpler ones."]
    degree: Annotated[int, "The highest power of each sensor"]
    pairs: Annotated[bool, "Whether to add the product of each pair of sensors"]
    oversample: Annotated[int, "The multiple of the rate at which products are formed, or else chosen on held-out data"]
    branches: Annotated[int, "The most products that mixing learns"]
    branch_length: Annotated[float, "The time that the filters of mixing or of the network span"]


@dataclass
class SolverSettings:
    name: Annotated[str, "Set it with solver=analytic, gradient (trains on spectra) or minibatch (on samples)."]


@dataclass
class TrainerSettings:
    optimizer: Annotated[str, "Any class of torch.optim. trainer=adam, lbfgs or sgd sets it."]
    optimizer_options: Annotated[FreeForm, "Its keywords"]
    learning_rate: Annotated[float, "The rate at which the schedule starts"]
    start: Annotated[str, "Whether the weights start from zero or from the analytic solution"]
    max_epochs: Annotated[int, "The length of the training. An epoch is 20 steps."]
    patience: Annotated[int, "With callbacks=early_stopping, the epochs to wait for a better validation loss"]
    batch_size: Annotated[int, "The stretches in a batch of the minibatch solver"]
    devices: Annotated[int, "The processes that train together, with DDP"]
    log_dir: Annotated[Text, "A folder for the TensorBoard curves of fit"]
    checkpoint_dir: Annotated[Text, "Where fit keeps last.ckpt, by default checkpoints. An earlier one is renamed."]
    resume: Annotated[File, "A checkpoint to go on from, with the same data and settings"]
    rms_limit: Annotated[float, "With a latency, the highest RMS that is allowed, over the raw one"]


@dataclass
class ShapeGiven:
    path: Annotated[File, "A file with one pulse, or with records to average. Otherwise the shape is learned."]
    channel: Annotated[Text, "Its channel"]
    rise: Annotated[float, "The rise time constant of a pulse made of two exponentials"]
    decay: Annotated[float, "Its decay time constant"]
    length: Annotated[float, "The time that each event spans, which is the optimal filter's length"]


@dataclass
class TemplateSettings(ShapeGiven):
    rebuild: Annotated[bool | None, "Whether to measure with the learned shape, though a template is given"]


@dataclass
class FlagChannel:
    channel: Annotated[Text, "A channel that marks when it fires, and is therefore no sensor"]


@dataclass
class TriggerSettings(FlagChannel):
    level: Annotated[float, "The level at which that channel fires"]
    times: Annotated[TimesOrFile, "The times of an external trigger, as a list or a file"]
    threshold: Annotated[float, "The trigger's level in σ"]
    false_rate: Annotated[float, "The rate of triggers from noise that sets the level, and at which run compares it"]
    polarity: Annotated[str, "positive, negative, both, or auto, which takes the sign that holds more signal"]


@dataclass
class PulserSettings(FlagChannel):
    times: Annotated[TimesOrFile, "When a heater or an LED fires, as a list or a file"]
    period: Annotated[float, "The time between its pulses"]


@dataclass
class ShapeSettings:
    cut: Annotated[float, "The highest shape score of a usable event, in σ. null makes no cut."]


@dataclass
class NoiseCut:
    rms_cut: Annotated[float, "How many σ above the usual RMS a window of noise may be"]


@dataclass
class NoiseSettings(NoiseCut):
    sensor_cut: Annotated[float, "The same for the sensors, which have no cut by default"]
    path: Annotated[Files, "A recording without pulses, for the optimal filter"]


@dataclass
class CalibrationSettings:
    energies: Annotated[list[float | str], "Known lines, as numbers or as names such as MnKAlpha, Fe55, Co60 or Th232"]
    unit: Annotated[Text, "Their unit"]
    peaks: Annotated[list[float], "Their rough amplitudes, for when the pattern leaves doubt"]
    curve: Annotated[str, "auto, quadratic or spline"]


@dataclass
class CoincidenceSettings:
    window: Annotated[float, "Particles within this time form a group. The default is the longest rise."]


@dataclass
class NotchSettings:
    frequency: Annotated[float, "Of the notch that is shown for comparison. The default is the mains, or the top line."]
    quality: Annotated[float, "Its Q"]


@dataclass
class ReportSettings:
    zooms: Annotated[list[Any], "Bands to draw at full resolution, such as [[1,12]]"]
    bicoherence: Annotated[list[Any], "Pairs of bands for a bicoherence, such as [[[270,290],[0,8]]]"]


@dataclass
class Workers:
    workers: Annotated[int, "The workers of a local Dask cluster"]
    address: Annotated[Text, "The address of a Dask scheduler that is running"]


@dataclass
class ClusterSettings(Workers):
    group_size: Annotated[int, "The most channels that are handled together"]


@dataclass
class Writing:
    out: Annotated[Text, "The file or the folder to write"]
    overwrite: Annotated[bool, "Whether an output that exists may be replaced"]


@dataclass
class Simulating:
    scenario: Annotated[str, "The simulation that stands in for a file. Set it with experiment=NAME."]
    duration: Annotated[float, "Its length"]
    seed: Annotated[int, "The seed of the simulation and of the training"]


@dataclass
class Reading(Simulating):
    data: DataSettings


@dataclass
class Detectors:
    combine: Annotated[NameGroups, "Channels that see one energy in a fixed proportion, such as [[a,b]]"]
    companions: Annotated[NameGroups, "Channels that are measured at the first one's times, such as [[heat,light]]"]


@dataclass
class Describing(Detectors):
    template: ShapeGiven
    trigger: FlagChannel
    pulser: FlagChannel
    transients: Annotated[str, "Whether those that target and sensors share are signal or noise, or auto"]


@dataclass
class Windowing:
    window: Annotated[float | str, "The length of the filter and of the pieces for its spectra, or auto"]
    veto: Annotated[str, "auto keeps disturbed windows out, and none does not"]


@dataclass
class Computing:
    device: Annotated[Text, "Where to compute"]


@dataclass
class Fitting(Computing, Windowing, Describing):
    model: ModelSettings
    solver: SolverSettings
    regularize: Annotated[float | str, "auto, none (the paper's estimate), or the strength of a ridge"]
    neighbours: Annotated[FreeForm, "The other targets that each is cleaned with: auto, all, a number or a mapping"]
    latency: Annotated[float, "How far the filter may look ahead. 0 is causal, and the default is two-sided."]
    precision: Annotated[str, "auto, single or double, for the FFTs"]
    trainer: TrainerSettings
    loss: Annotated[FreeForm, "loss=mean_square, or loss._target_=CLASS"]
    callbacks: Annotated[FreeForm, "callbacks=early_stopping, or +callbacks.NAME._target_=CLASS"]
    logger: Annotated[FreeForm, "logger=tensorboard, csv or none, or logger._target_=CLASS"]
    optimizer: Annotated[FreeForm, "optimizer=adamw, or optimizer._target_=CLASS"]
    scheduler: Annotated[FreeForm, "scheduler=cosine, constant or plateau, or scheduler._target_=CLASS"]


@dataclass
class Filtering:
    filter: Annotated[Files, "A filter, a folder of filters or a checkpoint. run scores it beside its new fits."]
    guard: Annotated[bool, "Whether a sensor is left out at its glitches, and its own pulses are taken out"]


@dataclass
class Cleaning(Computing, Filtering):
    memory: Annotated[float, "The time over which the filter keeps adapting. run adds that as a method."]
    model: BranchSettings


@dataclass
class Triggering:
    trigger: TriggerSettings
    pulser: PulserSettings
    shape: ShapeSettings
    coincidence: CoincidenceSettings


@dataclass
class Measuring(Triggering, Detectors):
    template: TemplateSettings
    noise: NoiseSettings
    calibration: CalibrationSettings
    save_recipe: Annotated[Text, "A file to write the recipe to"]


@dataclass
class Run(Measuring, Fitting, Cleaning, Writing, Reading):  # type: ignore[misc]
    """Compare methods on held-out data, and write a report.

    torchdenoise run
    torchdenoise run experiment=cuore out=results
    torchdenoise run run1.h5 data.target=det 'data.aux=[acc_x,acc_y]' window=50 out=results
    """

    methods: Annotated[list[str], "Exactly these methods, such as [linear-analytic,linear-minibatch]"]
    holdout: Annotated[float, "The share of the data, at its end, that no fit sees"]
    latencies: Annotated[list[float], "Also measure the linear model at each of these latencies"]
    notch: NotchSettings
    report: ReportSettings


@dataclass
class Inspect(Describing, Reading):
    """List a recording's channels and flaws. With a target, rank the sensors.

    torchdenoise inspect run1.h5 data.target=det
    """


@dataclass
class Fit(Fitting, Writing, Reading):
    """Fit a filter and save it. With a folder as out, each target gets a file.

    torchdenoise fit run1.h5 data.target=det window=50 model=quadratic out=filter.npz
    torchdenoise fit run1.h5 'data.target=ch*' window=50 out=filters
    """

    cluster: ClusterSettings


@dataclass
class Apply(Cleaning, Writing, Reading):
    """Clean a recording with a filter, into HDF5, NPZ or CSV.

    torchdenoise apply run2.h5 filter=filter.npz out=clean.h5
    torchdenoise apply run2.h5 filter=filters out=cleaned
    """

    cluster: ClusterSettings


@dataclass
class WithRecipe(Triggering, Computing, Writing):
    data: DataSettings
    recipe: Annotated[File, "Take all from this recipe, and treat each file as a run of its own"]
    model: BranchSettings
    cluster: Workers


@dataclass
class Pulses(Measuring, Cleaning, WithRecipe, Reading):
    """Write one row for each event, into CSV, HDF5 or Parquet.

    torchdenoise pulses physics*.h5 recipe=results/recipe.npz out=events.csv
    torchdenoise pulses run2.h5 filter=filter.npz out=events.csv
    """


@dataclass
class Bicoherence(Windowing, Writing, Reading):
    """Plot how the phases at different frequencies are tied together, into PNG, PDF, SVG or NPZ.

    torchdenoise bicoherence run1.h5 data.target=det window=20 'f1=[270,290]' 'f2=[0,12]' out=bicoherence.png
    """

    f1: Annotated[Any, "The first band, such as [1,20]. It is that of the first sensor in data.aux, if there is one."]
    f2: Annotated[Any, "The second band, which is that of the last sensor. Their sum is always the target's."]
    noise: NoiseCut


@dataclass
class Simulate(Writing, Simulating):
    """Write a simulated recording.

    torchdenoise simulate experiment=cuore out=mock.h5
    torchdenoise simulate experiment=campaign out=campaign
    """


@dataclass
class Export(Filtering, Writing):
    """Write a filter, and a script that applies it with NumPy alone.

    torchdenoise export filter=checkpoints/last.ckpt out=portable
    """


COMMANDS = {own.__name__.lower(): own for own in (Run, Inspect, Fit, Apply, Pulses, Bicoherence, Simulate, Export)}


@dataclass(frozen=True)
class Setting:
    kind: Any
    meaning: str

    @property
    def is_list(self) -> bool:
        return get_origin(self.kind) is list


def _leaves(config: type, prefix: str) -> Iterator[tuple[str, Setting]]:
    """Where two of its bases have one section, it gets the settings of both."""
    for base in reversed(config.__mro__):
        for name, kind in vars(base).get("__annotations__", {}).items():
            if isinstance(kind, type) and is_dataclass(kind):
                yield from _leaves(kind, f"{prefix}{name}.")
            else:
                yield prefix + name, Setting(*get_args(kind))


@cache
def settings_of(config: type) -> dict[str, Setting]:
    """Return a config's settings by their dotted keys."""
    return dict(_leaves(config, ""))


SETTINGS = {key: own for config in COMMANDS.values() for key, own in settings_of(config).items()}


def keys_of(*kinds: Any) -> set[str]:
    return {key for key, own in SETTINGS.items() if own.kind in kinds}
