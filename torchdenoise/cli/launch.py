"""Running a command once or as a sweep, through Hydra's sweepers and launchers."""

from __future__ import annotations

import importlib
import json
import shutil
import time
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchdenoise.cli import process, terminal
from torchdenoise.cli.arguments import Arguments
from torchdenoise.cli.config import Application, config_errors
from torchdenoise.cli.quoting import escaped, quoted
from torchdenoise.cli.settings import Config, as_yaml, checked
from torchdenoise.cli.unused import warn_of_unused
from torchdenoise.errors import InputError

SUMMARY = "jobs.csv"
COLUMNS = ["job", "settings", "status", "figure_of_merit", "output", "message"]


@dataclass(frozen=True)
class Job:
    """Hydra's task function. Launchers send it to other processes and machines.

    Attributes:
        baseline: The settings before the user's own: the defaults, or those of a built-in experiment.
        typed: The keys on the command line, which count as given even if they have their default value.
        rows: Where each job of a sweep leaves its row of the table. Not every sweeper hands results back.
        numbered: Whether outputs get the job's number. ``distinct`` says that ``out`` already tells the jobs apart.
        distinct_folders: The folders of a training that do so too.
    """

    command: str
    defaults: Config
    baseline: Config
    typed: tuple[str, ...]
    started: str
    rows: Path | None = None
    numbered: bool = False
    distinct: bool = False
    distinct_folders: tuple[str, ...] = ()

    def __call__(self, composed: DictConfig) -> float | None:
        if self.rows is None:
            return self._run(composed, 0).figure_of_merit
        hydra = HydraConfig.get()
        row: Config = {"job": hydra.job.num, "overrides": OmegaConf.to_container(hydra.overrides.task)}
        print(f"\n[{hydra.job.num}] {' '.join(row['overrides'])}", flush=True)
        try:
            finished = self._run(composed, hydra.job.num)
            row |= {"status": "done", "figure_of_merit": finished.figure_of_merit, "output": str(finished.out or "")}
            return finished.figure_of_merit
        except Exception as error:
            row |= {"status": "failed", "message": str(error) if isinstance(error, InputError) else repr(error)}
            raise
        finally:
            (self.rows / f"{hydra.job.num}.json").write_text(json.dumps(row))

    def _run(self, composed: DictConfig, number: int) -> terminal.Finished:
        with terminal.reporting():
            with config_errors("the config"):
                cfg = checked(composed, self.defaults)
            warn_of_unused(self.command, cfg, self.baseline)
            cfg["launch"] = {
                "typed": self.typed,
                "started": self.started,
                "distinct": self.distinct,
                "distinct_folders": self.distinct_folders,
            }
            if self.numbered:
                cfg["job"] = number
            with process.importing():
                command = importlib.import_module(f"torchdenoise.cli.{self.command}")
            finished: terminal.Finished = command.main(cfg)
        return finished


def launch(arguments: Arguments) -> None:
    application = Application(arguments)
    if arguments.cfg or arguments.info:
        return _show(application)
    job = Job(
        arguments.command,
        application.defaults,
        application.baseline,
        application.typed_keys,
        time.strftime("%Y%m%d-%H%M%S"),
    )
    if application.sweeping:
        return _sweep(application, job)

    def keeping_refusals(composed: DictConfig) -> float | Exception | None:
        """Hydra would add a line of its own to our one message."""
        try:
            return job(composed)
        except (InputError, BrokenPipeError) as error:
            return error

    result = application.hydra.run(application.config_name, keeping_refusals, application.overrides).return_value
    if isinstance(result, Exception):
        raise result


def _show(application: Application) -> None:
    arguments, hydra = application.arguments, application.hydra
    with config_errors(application.typed):
        jobs = application.jobs() or [application.fixed]
        if arguments.info:
            return hydra.show_info(arguments.info, application.config_name, jobs[0])
        for number, job in enumerate(jobs):
            if len(jobs) > 1:
                print(f"\n[{number}] {' '.join(job)}")
            if arguments.cfg == "resolved" and not arguments.package:
                print(as_yaml(application.settings(job, number)))
                continue
            own = [text for text in application.overrides if text.lstrip("+~").startswith("hydra") and text not in job]
            kind, resolve = ("job", True) if arguments.cfg == "resolved" else (str(arguments.cfg), arguments.resolve)
            hydra.show_cfg(application.config_name, job + own, kind, arguments.package, resolve)


def _sweep(application: Application, job: Job) -> None:
    jobs = application.jobs()
    # Every job is checked before the first one starts.
    settings = [application.settings(overrides, number) for number, overrides in enumerate(jobs or [])]
    outs = [own["out"] for own in settings]
    folders = {key: {own["trainer"][key] for own in settings} for key in ("log_dir", "checkpoint_dir")}
    distinct_folders = tuple(key for key, paths in folders.items() if len(paths) == len(settings) > 1)
    distinct = bool(jobs) and application.interpolates_out and len(set(outs)) == len(outs)
    with config_errors(application.typed):
        folder = Path(application.composed.hydra.sweep.dir).expanduser().absolute()
    rows = folder / f".{uuid.uuid4().hex[:12]}.jobs"
    try:
        rows.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot write into {folder}: {error.strerror}. Choose another hydra.sweep.dir.") from error
    job = replace(
        job, rows=rows, numbered=jobs is None or len(jobs) > 1, distinct=distinct, distinct_folders=distinct_folders
    )
    overrides = [
        "hydra.output_subdir=.hydra",
        *application.overrides,
        f"hydra.sweep.dir={quoted(escaped(str(folder)))}",
    ]
    try:
        with config_errors(application.typed):
            application.hydra.multirun(application.config_name, job, overrides)
    finally:
        _summarize(rows, jobs or [], folder / SUMMARY)


def _summarize(rows: Path, planned: list[list[str]], path: Path) -> None:
    found = {number: {"job": number, "overrides": job, "status": "not finished"} for number, job in enumerate(planned)}
    found |= {row["job"]: row for row in (json.loads(file.read_text()) for file in rows.iterdir())}
    shutil.rmtree(rows)
    if not found:
        return
    jobs: list[Config] = [found[number] for number in sorted(found)]
    common = set.intersection(*(set(job["overrides"]) for job in jobs))
    for job in jobs:
        job["settings"] = " ".join(text for text in job["overrides"] if text not in common)
    from torchdenoise.io.own_tables import free_paths, table_written
    from torchdenoise.io.tables import write_table

    table = [[job.get(column) for column in COLUMNS] for job in jobs]
    keys = [repr(row) for row, job in zip(table, jobs, strict=True) if job["status"] == "done"]
    (path,) = free_paths([path], keys)
    with table_written([path], keys, overwrite=False) as (aside,):
        write_table(aside, COLUMNS, table)
    terminal.print_table(
        f"\n{sum(job['status'] == 'done' for job in jobs)} of {len(jobs)} jobs are done; this table is also in {path}",
        ["Job", "Settings", "Status", "Noise / raw", "Output", "Message"],
        [
            ["" if cell is None else f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in table
        ],
    )
