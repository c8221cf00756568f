"""Fit on the first part of the data, and measure every method on the rest."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache

import numpy as np

from torchdenoise.cleaning.blocks import MUCH_GUARDED
from torchdenoise.cleaning.targets import filter_of, warnings_about
from torchdenoise.errors import InputError, Note, reworded, stored_notes
from torchdenoise.evaluation import spooling
from torchdenoise.evaluation.combined import combined, combining_figures, combining_sentence, trained_combiners
from torchdenoise.evaluation.given_filter import add_given_figures, with_given_version
from torchdenoise.evaluation.latency_scan import SOLVERS, figures_at
from torchdenoise.evaluation.metrics import Metrics
from torchdenoise.evaluation.proposals import proposals
from torchdenoise.evaluation.scoring import Result, evaluate, on_timeline
from torchdenoise.evaluation.sensor_sets import sensor_sets
from torchdenoise.evaluation.solvers import solver_figures
from torchdenoise.evaluation.study import METHODS, Study
from torchdenoise.evaluation.versions import versions_of
from torchdenoise.fitting.array import NO_SENSOR, fit_array, fit_with, plan_array
from torchdenoise.fitting.assembly import assemble
from torchdenoise.fitting.spectra import is_auto
from torchdenoise.fitting.stages import check_request, decide, prepare, window_for
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.progress import tracked
from torchdenoise.pulses.channel import Channel, event_length, hints_of
from torchdenoise.pulses.engine.learning import learn
from torchdenoise.pulses.engine.start import SAMPLE_SIZES, NoPulses
from torchdenoise.pulses.judging import learned_template
from torchdenoise.pulses.streams import Streams
from torchdenoise.quality.live import Dropouts, live
from torchdenoise.solvers.options import FitOptions, TrainerOptions, warn_if_nothing_trains
from torchdenoise.sources import Excerpt, Samples, Source, row_of, sample_count, split
from torchdenoise.threads import outside_inference_mode, threaded


@dataclass(frozen=True)
class Comparison:
    """``seconds`` is how long each method took to fit. It is no part of the ``metrics``, which a rerun repeats."""

    models: dict[str, Denoiser]
    results: list[Result]
    held_out: Source
    seconds: Mapping[str, float] = field(default_factory=dict)

    @property
    def figure_of_merit(self) -> float:
        """The recommended method's resolution over raw's, or its RMS without a template; the mean over targets."""
        chosen = [result.metrics["methods"][result.metrics["verdict"]["method"]] for result in self.results]
        return float(np.mean([figures.get("resolution_ratio", figures["rms_ratio"]) for figures in chosen]))

    @property
    def metrics(self) -> Metrics:
        """The first target's, and under ``targets`` those of all if there are several."""
        names = [result.target for result in self.results]
        every = [result.metrics | stored_notes(result.metrics["notes"], result.target) for result in self.results]
        several = {"targets": dict(zip(names, every, strict=True))} if every[1:] else {}
        return every[0] | {"figure_of_merit": self.figure_of_merit} | several

    def __repr__(self) -> str:
        return "\n".join(f"{result.target}: {result.metrics['verdict']['text']}" for result in self.results)


@outside_inference_mode()
def compare_source(source: Source, fs: float, window: float | str, options: FitOptions, study: Study) -> Comparison:
    test: Source
    train, test = split(source, round(sample_count(source) * (1 - study.holdout)))
    if not train.segments or not test.segments:
        raise InputError(f"holdout={study.holdout} leaves no data on one side. Use more data or another share.")
    if not source.input_names and not options.has_neighbours:
        raise InputError(NO_SENSOR)
    detectors = _detectors(source.target_names, study, options)
    models, seconds, fit_again = _fit_methods(train, fs, window, options, study)
    first = models.get("both") or next(iter(models.values()))
    cleaners: dict[str, tuple[Denoiser, float | None]] = {name: (model, None) for name, model in models.items()}
    if study.memory is not None:
        cleaners[f"{first.info['model']}-adaptive"] = first, study.memory
    frequency = study.notch_frequency or line_frequency(filter_of(first, 0)[0])
    dropouts = Dropouts.of(source).within(test.segments)
    dropouts.check_targets_live(test)
    test = dropouts.hidden_in(test)
    study = replace(study, noise=study.noise and live(study.noise, fs)[0])
    all_streams = versions_of(test, fs, cleaners, study, frequency)
    all_noise = (
        None if study.noise is None else versions_of(study.noise, fs, cleaners, replace(study, floor=None), frequency)
    )
    for row, name in enumerate(test.target_names):
        if given := study.given.get(name):
            held_out = Excerpt(given.source, test.segments)
            all_streams[row] = with_given_version(all_streams[row], given.model, held_out, study.guard)
            if all_noise and given.noise is not None:
                all_noise[row] = with_given_version(all_noise[row], given.model, given.noise, study.guard)
    results = []
    for rows in detectors:
        row, names = rows[0], [test.target_names[own] for own in rows]
        streams, noise = all_streams[row], all_noise[row] if all_noise else None
        if rows[1:]:
            quiet = [all_noise[own] for own in rows] if all_noise else []
            combiners = trained_combiners(train, fs, rows, streams.reference, cleaners, study, quiet)
            streams = combined([all_streams[own] for own in rows], combiners)
            noise = combined(quiet, combiners) if quiet else None
        result = evaluate(test, row, streams, noise, cleaners, study, frequency)
        if names[0] in study.given:
            add_given_figures(result)
        _add_further_channels(result, names, source.select([row]), test, first.window, study)
        result.metrics.update(sensor_sets(result, test, cleaners, study))
        result.metrics["notes"] += [note for model in models.values() for note in warnings_about(model, row)]
        result.metrics["notes"] += [reworded(note, "In the held-out data, ") for note in dropouts.notes(fs)]
        if (share := np.diff(streams.guarded).sum() / sample_count(test)) > MUCH_GUARDED:
            result.metrics["notes"].append(
                Note(
                    "guarded",
                    f"The guard left a sensor out of {share:.0%} of the held-out data, for glitches or missing data. "
                    "Each of those takes the sensor out for about one window, so a shorter window may gain more.",
                    share=share,
                )
            )
        result.metrics.update(
            notes=list(dict.fromkeys(result.metrics["notes"])),
            window=first.window,
            latency=first.latency,
            training_seconds=sample_count(train) / fs,
            veto=first.info["veto"][row],
            candidates={name: model.info["candidates"][row] for name, model in models.items()},
            solvers=solver_figures(models, seconds, result),
        )
        result.metrics.update(_other_channels(first, row))
        results.append(result)
    for latency, solver in tracked(
        [(latency, solver) for latency in study.latencies for solver in SOLVERS], "Latencies"
    ):
        model = fit_again(latency, solver)
        for result, figures in zip(results, figures_at(model, test, results, study.guard), strict=True):
            result.metrics.setdefault("latencies", []).append({"latency": latency, "solver": solver, **figures})
    return Comparison(models, results, test, seconds)


def _detectors(names: list[str], study: Study, options: FitOptions) -> list[list[int]]:
    """Return the rows of each detector's channels."""
    groups = [[row_of(own, names) for own in np.atleast_1d(np.array(group, object))] for group in study.combine]
    grouped = [row for group in groups for row in group]
    if len(set(grouped)) < len(grouped) or any(len(group) < 2 for group in groups):
        raise InputError("combine must list groups of two or more targets, such as [[a,b]], and each target once.")
    if groups and options.has_neighbours:
        raise InputError("Combined channels would be each other's neighbours. Set only one of combine and neighbours.")
    return sorted(groups + [[row] for row in range(len(names)) if row not in grouped])


def _add_further_channels(
    result: Result, names: list[str], whole: Source, test: Source, window: float, study: Study
) -> None:
    """Say what the detector's further channels gain, and what those among the sensors would."""
    metrics, analysis, said = result.metrics, result.analysis, []
    if analysis is not None and names[1:]:
        metrics["combined"] = combining_figures(analysis, names)
        said.append(combining_sentence(metrics["combined"]))
    found = [] if analysis is None else proposals(whole, test, analysis, window, study)
    metrics["proposals"] = [asdict(own) for own in found]
    metrics["verdict"]["text"] = " ".join([metrics["verdict"]["text"], *said, *(own.text for own in found)])


def _other_channels(model: Denoiser, row: int) -> Metrics:
    """A target's neighbours, and the crosstalk to and from it."""
    own, name = filter_of(model, row)[0], model.target_names[row]
    return {
        "neighbours": own.input_names[len(model.input_names) :],
        "crosstalk": [entry for entry in own.info.get("crosstalk", []) if name in (entry["into"], entry["from"])],
    }


def _fit_methods(
    train: Source, fs: float, window: float | str, options: FitOptions, study: Study
) -> tuple[dict[str, Denoiser], dict[str, float], Callable[[float, str], Denoiser]]:
    """Return the models, the seconds that each took, and a function that fits the linear one at another latency.

    The time of a method includes the stages that it shares with others, but not the search for pulses.
    """
    methods = [name for name in METHODS if name in study.methods]
    settings = {name: _settings_of(name, options, study) for name in methods}
    _check_methods(settings, options)
    for own in settings.values():
        check_request(train, fs, window, own, neighbours=int(options.has_neighbours))
    # The stages run once for each model. They keep their cross-spectra if the gradient solver is going to train.
    staged = {own.model: own for own in sorted(settings.values(), key=lambda own: own.solver == "gradient")}
    members = plan_array(train, fs, options, threaded) if options.has_neighbours else None
    prepared = None if members else prepare(train, fs, window, staged[settings[methods[0]].model])
    learning = [own for own in settings.values() if own.solver == "minibatch" and own.learns_features]
    if prepared is not None and learning and is_auto(window) and options.latency is None:
        # All methods share one window, and a network needs a longer one than the closed form may choose.
        window = window_for(prepared, learning[0])
    models: dict[str, Denoiser] = {}
    seconds: dict[str, float] = {}

    @cache
    def template() -> Samples | None:
        if study.pulses.template is not None:
            return study.pulses.template
        plain = replace(options.closed_form.without_records, model="linear")
        return _template_in(train, next(iter(models.values()), None) or fit_with(train, fs, window, plain), study)

    report, shared_seconds = None, 0.0
    for method in tracked(methods, "Methods"):
        own = replace(settings[method], template=template()) if settings[method].trains else settings[method]
        started = time.perf_counter()
        if prepared is None:
            models[method] = fit_array(members or [], fs, window, own, threaded)
        else:
            if report is None or report.measured.setup.options.model != own.model or own.model == "mixing":
                report = decide(prepared, window, own if own.model == "mixing" else staged[own.model], report)
                shared_seconds = time.perf_counter() - started
                started += shared_seconds
            models[method] = assemble(report, own)
        seconds[method] = shared_seconds + time.perf_counter() - started
        window = models[method].window

    def fit_again(latency: float, solver: str) -> Denoiser:
        plain = options.closed_form.without_records
        own = replace(plain, model="linear", solver=solver, template=template(), latency=latency)
        if prepared is None:
            return fit_array(members or [], fs, window, own, threaded)
        return assemble(decide(prepared, window, own), own)

    if members is None or not train.input_names:
        return models, seconds, fit_again
    # The simplest method tells what the sensors and the neighbours each bring.
    simplest = next(iter(models))
    own = settings[simplest].without_records
    own = own if own.trains else replace(own, trainer=TrainerOptions(rms_limit=own.trainer.rms_limit))
    apart = {"sensors": fit_with(train, fs, window, replace(own, neighbours=None))}
    if all(member.view.neighbours for member in members):
        apart["neighbours"] = fit_array([member.without_sensors() for member in members], fs, window, own, threaded)
    names = {name: "both" if name == simplest else name for name in models}
    models = apart | {names[name]: model for name, model in models.items()}
    return models, {names[name]: value for name, value in seconds.items()}, fit_again


def _check_methods(settings: dict[str, FitOptions], options: FitOptions) -> None:
    """A setting that was given must reach at least one of the methods."""
    is_own = options.branch is not None or options.trainer.loss is not None
    if is_own and not any(own.solver == "minibatch" for own in settings.values()):
        raise InputError(
            "A loss or a branch of your own needs training on samples, which none of the methods does. Use "
            "solver=minibatch, or add linear-minibatch to the methods."
        )
    warn_if_nothing_trains(options, any(own.trains for own in settings.values()))


def _settings_of(method: str, options: FitOptions, study: Study) -> FitOptions:
    kind, solver = method.split("-")
    options = options if solver == "minibatch" else options.closed_form
    folders = {key: str(folder / method) for key in ("log_dir", "checkpoint_dir") if (folder := getattr(study, key))}
    trainer = replace(options.trainer, **folders)  # type: ignore[arg-type]
    own = replace(options, model=kind, solver=solver, template=study.pulses.template, trainer=trainer)
    if kind == "linear" and any(not name.startswith("linear") for name in study.methods):
        return replace(own, degree=None, pairs=False)
    return own


def _template_in(train: Source, cleaner: Denoiser, study: Study) -> np.ndarray | None:
    """The loss may be weighted only by pulses that the fit is allowed to see."""
    head = split(train, max(SAMPLE_SIZES))[0]
    version = spooling.cleaned(cleaner, head, study.guard)[0][0]
    streams = Streams(
        {"cleaned": version}, cleaner.fs, spooling.Timeline.of(head).segments, "cleaned", head.event_length
    )
    options = on_timeline(replace(study.pulses, times=None), spooling.Timeline.of(head), cleaner.fs)
    hints = hints_of(options, streams)
    try:
        learned = learn(Channel.of(streams).trace(), hints)
    except NoPulses:
        return None
    return learned_template(learned, hints.length or event_length(learned.model, streams))


def line_frequency(model: Denoiser) -> float:
    """50 or 60 Hz if either stands out in the training data, else the most prominent bin."""
    from scipy.ndimage import median_filter

    psd, frequencies = model.statistics.raw[0].cpu().numpy(), model.frequencies
    prominence = psd / median_filter(psd, 31, mode="mirror").clip(1e-300)
    prominence[: min(8, len(psd) // 2)] = prominence[-1] = 0
    mains = {
        f: prominence[np.abs(frequencies - f) <= max(0.5, frequencies[1] / 2)].max(initial=0)
        for f in (50.0, 60.0)
        if f < model.fs / 2
    }
    if mains and max(mains.values()) > 3:
        return max(mains, key=lambda f: mains[f])
    return float(frequencies[max(1, prominence.argmax())])
