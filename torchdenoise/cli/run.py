"""``torchdenoise run``."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchdenoise.campaign.outcomes import OVERVIEW
from torchdenoise.campaign.recordings import check_has_sensors, describe_data
from torchdenoise.cli import inputs, process, terminal
from torchdenoise.cli.filters import Filters
from torchdenoise.cli.recipes import recipe_of_run
from torchdenoise.cli.settings import Config, as_yaml, repeatable
from torchdenoise.cli.study import study_of
from torchdenoise.cli.terminal import Finished
from torchdenoise.errors import InputError, Note, reworded, warn
from torchdenoise.evaluation.comparison import Comparison, compare_source
from torchdenoise.evaluation.study import METHODS
from torchdenoise.io.output import check_output, folder_written_aside
from torchdenoise.nn.features import MODELS
from torchdenoise.report import tables
from torchdenoise.report.page import ReportOptions
from torchdenoise.workflows.run_folder import write_results

FILES = ("metrics.json", "report.html", "config.yaml")
RECIPE = "recipe.npz"
# So many verdicts and rows fit on a small terminal. The pages have all.
MOST_VERDICTS, MOST_ROWS = 3, 16
# Files that an earlier run would otherwise leave mixed in with this one's.
LEFTOVERS = (
    "tensorboard/*/events.out.tfevents.*",
    "filters/*-analytic.npz",
    "filters/*-gradient.npz",
    "filters/*-minibatch.npz",
    "fused/*.npz",
    RECIPE,
    OVERVIEW,
)


def methods_of(cfg: Config) -> list[str]:
    """Return the methods to compare: the model and the simpler ones, with the solver or else with each.

    A model that the solver cannot fit gets its own. A loss or a layer of the user's adds training on samples.
    """
    if cfg["methods"]:
        return list(cfg["methods"])
    name, solver = cfg["model"]["name"], cfg["solver"]["name"]
    wanted = []
    for model in MODELS[: MODELS.index(name or "quadratic") + 1]:
        own = [method for method in METHODS if method.startswith(f"{model}-")]
        solvers = [solver] if solver else ["analytic", "gradient"]
        wanted += [method for method in own if method.partition("-")[2] in solvers] or own[:1]
    if solver is None and (cfg["loss"] or cfg["model"]["branch"]):
        wanted.append(f"{name or 'linear'}-minibatch")
    return [method for method in METHODS if method in wanted]


def _report_options(cfg: Config, units: dict[str, str]) -> ReportOptions:
    for key, shape in (("zooms", (2,)), ("bicoherence", (2, 2))):
        if any(np.shape(np.array(entry, dtype=object)) != shape for entry in cfg["report"][key]):
            raise InputError(f"report.{key} must be a list of {'pairs of ' * (len(shape) - 1)}bands [low,high] in Hz.")
    return ReportOptions(units, cfg["report"]["zooms"], cfg["report"]["bicoherence"])


def main(cfg: Config) -> Finished:
    process.keep_freed_memory()
    out = inputs.output(cfg, f"results/{cfg['launch']['started']}", folder=True)
    check_output(out, True, folder=True)
    for name in FILES:
        check_output(out / name, cfg["overwrite"])
    options = inputs.options_of(cfg | {"solver": {"name": None}}, None)
    data, filters = inputs.open_data(cfg), Filters.of(cfg)
    chosen = cfg if filters is None else filters.with_own_channels(cfg, data.recording)
    data = data if filters is None else replace(data, recording=filters.in_own_units(data.recording))
    data = inputs.aligned(chosen, data)
    source = inputs.source_of(chosen, data, with_companions=False)
    if cfg["save_recipe"]:
        check_output(cfg["save_recipe"], cfg["overwrite"], inputs.input_files(cfg, data))
    check_has_sensors(source, options)
    groups = inputs.groups_of(cfg, data.recording)
    names = source.target_names + source.input_names + groups.further
    report = _report_options(cfg, {name: source.unit(name) for name in names})
    study = replace(study_of(cfg, data, source), methods=methods_of(cfg), checkpoint_dir=out / "checkpoints")
    combine = [[name, *others] for name, others in groups.combined.items() if name in source.target_names]
    study = replace(study, combine=combine, units=report.units)
    study = study if filters is None else replace(study, given=filters.given_for(source, study.noise))
    trained = [method for method in study.methods if not method.endswith("analytic")]
    if options.trainer.resume and len(trained) > 1:
        raise InputError("trainer.resume continues one method. Name it with methods=[...].")
    if study.latencies or trained:
        with process.importing():
            importlib.import_module("torchdenoise.training.running")
    earlier = {path for pattern in LEFTOVERS for path in out.glob(pattern)} if cfg["overwrite"] else set()
    earlier -= {
        path
        for path in earlier
        for read in inputs.input_files(cfg, data)
        if Path(read).exists() and path.samefile(read)
    }
    with folder_written_aside(out, cfg["overwrite"], inputs.input_files(cfg, data)) as folder:
        comparison = compare_source(
            source, source.fs, cfg["window"], options, replace(study, log_dir=folder / "tensorboard")
        )
        for model in comparison.models.values():
            describe_data(model, source)
        recipe = recipe_of_run(cfg, data, comparison, source, study)
        if recipe is not None:
            recipe.save(folder / RECIPE)
        write_results(comparison, folder, report)
        (folder / "config.yaml").write_text(as_yaml(repeatable(cfg)), encoding="utf-8")
        earlier -= {out / path.relative_to(folder) for path in folder.rglob("*")}
    for path in earlier:
        path.unlink()
    if cfg["save_recipe"] and recipe is None:
        warn(Note("no-recipe", f"No channel shows pulses, so there is no recipe to write to {cfg['save_recipe']}."))
    elif cfg["save_recipe"] and recipe is not None:
        # The run's own recipe has just been put in place, and may be the very file that is asked for.
        recipe.save(
            cfg["save_recipe"], cfg["overwrite"] or Path(cfg["save_recipe"]).resolve() == (out / RECIPE).resolve()
        )
    for result in comparison.results:
        for note in result.metrics["notes"]:
            warn(reworded(note, f"{result.target}: " if comparison.results[1:] else "", channel=result.target))
    _print_answer(comparison, report)
    print(f"The evidence is in {out / (OVERVIEW if comparison.results[1:] else 'report.html')}.")
    method = comparison.results[0].metrics["verdict"]["method"]
    if recipe is not None:
        print(f"For the events of other runs: torchdenoise pulses FILES recipe={cfg['save_recipe'] or out / RECIPE}")
    elif method in comparison.models:
        print(f"To clean other runs: torchdenoise apply FILES filter={out / 'filters' / method}.npz out=clean.h5")
    return Finished(out, comparison.figure_of_merit)


def _print_answer(comparison: Comparison, report: ReportOptions) -> None:
    """Print the verdict and one table. Of many targets, only those with something against a method get a verdict."""
    every = [result.metrics for result in comparison.results]
    simulated = " (Simulated.)" * every[0]["simulated"]
    if not every[1:]:
        print(every[0]["verdict"]["text"] + simulated)
        table = tables.latencies(every[0]) or tables.headline(every[0], report.unit(every[0]["target"]))
        return terminal.print_table(**vars(table))
    doubted = [own for own in every if set(own["verdict"]["rejected"]) - {"notch"}]
    for own in (every if len(every) <= MOST_VERDICTS else doubted)[:MOST_VERDICTS]:
        print(f"{own['target']}: {own['verdict']['text']}{simulated}")
    table = tables.channels(every, report.units)
    title = table.title + f". These are the first {MOST_ROWS}" * (len(every) > MOST_ROWS)
    terminal.print_table(title, table.header, table.rows[:MOST_ROWS])
