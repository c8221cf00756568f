"""Hydra, set up with our configs, the user's own, and the overrides of one command line.

``@hydra.main`` would own ``sys.argv`` and turn errors into tracebacks, and ``hydra.compose`` can neither sweep nor
launch. So Hydra is initialised through its public interface, and the object that this makes is called directly.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from hydra import initialize_config_module
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdenoise.cli.arguments import Arguments, check_paths
from torchdenoise.cli.quoting import NAME_GROUPS, TEXT_LISTS, TEXTS, escaped, quoted, text_override
from torchdenoise.cli.schema import SETTINGS
from torchdenoise.cli.settings import FREE_FORM, GROUPS, Config, checked, unknown_setting
from torchdenoise.errors import InputError, suggestion

BASE, PRIMARY = "torchdenoise_base", "torchdenoise_user"
SIMULATION = "experiment=simulation"
# The commands report for themselves, so Hydra writes no logs unless it is asked to.
QUIET = {"hydra/job_logging": "none", "hydra/hydra_logging": "none"}


@contextmanager
def config_errors(what: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, RecursionError, UnicodeError) as error:
        lines = [line.strip() for line in f"{error}\n{error.__cause__ or ''}".splitlines() if line.strip()]
        cause = " ".join(lines) if isinstance(error, yaml.YAMLError) else lines[0].rstrip(".")
        hint = "To try several values, add --multirun." if "Ambiguous" in cause else "See --help."
        if "hydra/launcher/" in cause:
            hint = "The joblib and submitit launchers come with the extra: pip install '.[launchers]'."
        raise InputError(f"Cannot use {what}: {cause}. {hint}") from error


# While Hydra is being initialised: the user's folders that go ahead of our configs, and those that go after them.
_FOLDERS: ContextVar[tuple[Sequence[Path], Sequence[Path]]] = ContextVar("folders", default=((), ()))


class _UsersFolders(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        first, last = _FOLDERS.get()
        for folder in first:
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="main"))
        for folder in last:
            search_path.append("command-line", f"file://{folder}")


def _hydra(first: list[Path], last: list[Path]) -> Any:
    """Return a Hydra whose search path is ``first``, our own configs, then ``last``."""
    Plugins.instance().register(_UsersFolders)
    folders = _FOLDERS.set((first, last))
    # The program that calls us may have a Hydra of its own.
    earlier = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        initialize_config_module("torchdenoise.conf", job_name="torchdenoise", version_base="1.3")
        return GlobalHydra.instance().hydra
    finally:
        GlobalHydra.instance().hydra = earlier
        _FOLDERS.reset(folders)


def _our_config(*overrides: str) -> Config:
    return copy.deepcopy(_composed(*overrides))


@cache
def _composed(*overrides: str) -> Config:
    composed = _hydra([], []).compose_config("config", list(overrides), RunMode.RUN)
    plain: Any = OmegaConf.to_container(composed)
    own = {key: plain["hydra"][key] for key in ("run", "output_subdir")}
    return dict(plain) | {"hydra": own}


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


class Application:
    """One command line, ready for ``hydra.run`` or ``hydra.multirun``.

    Attributes:
        overrides: In Hydra's grammar.
        composed: The config with the overrides that no sweep varies.
    """

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self.typed = arguments, " ".join(arguments.overrides) or "the config"
        self.defaults = {key: value for key, value in _our_config().items() if key != "hydra"}
        self.simulates = False
        self._open_config()
        with config_errors(self.typed):
            self.overrides = self._translated()
            self.composed = self._compose(self.fixed)
            self.sweeping = arguments.multirun or self.composed.hydra.mode == RunMode.MULTIRUN
            if self.sweeping and not arguments.multirun:
                arguments.multirun = True
                self.overrides = self._translated()
            if arguments.command in ("run", "simulate"):
                self._simulate_if_there_are_no_data()

    def _open_config(self) -> None:
        """The user's folders come before ours, and their primary config lies on top of every default."""
        given = [folder for folder in (self.arguments.config_path, self.arguments.config_dir) if folder]
        folders = [Path(folder).expanduser().absolute() for folder in given]
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"{folder} is not a folder. Give the folder, and the file's name with --config-name.")
        name = (self.arguments.config_name or "config").removesuffix(".yaml")
        file = next((path for folder in folders if (path := folder / f"{name}.yaml").is_file()), None)
        self.hydra, self.config_name, self.is_plain = _hydra(folders, []), "config", False
        if file is None:
            if name != "config" or (self.arguments.config_path and self.arguments.config_name):
                where = " or ".join(map(str, folders)) or "the built-in configs. Name its folder with --config-dir"
                raise InputError(f"There is no {name}.yaml in {where}.")
            return
        with config_errors(str(file)):
            own = OmegaConf.to_container(OmegaConf.load(file))
        if not isinstance(own, dict) or not isinstance(own.get("defaults", []), list):
            raise InputError(f"{file} must hold settings as 'key: value', and 'defaults' as a list.")
        self.is_plain = "defaults" not in own
        # With the groups last and empty, a choice on the command line beats the file.
        listed = own.pop("defaults", ["_self_", *({group: None} for group in GROUPS)])
        if name == "config" and "config" in listed:
            self.hydra = _hydra([], folders)
        ConfigStore.instance().store(BASE, _our_config())
        ConfigStore.instance().store(PRIMARY, {"defaults": [BASE, *_with_self(listed)], **own})
        self.config_name = PRIMARY

    def _compose(self, overrides: list[str]) -> DictConfig:
        composed: DictConfig = self.hydra.compose_config(self.config_name, overrides, RunMode.RUN)
        return composed

    def _fixed(self, overrides: list[str]) -> list[str]:
        """Outside a sweep these are all, so that Hydra refuses a stray comma."""
        if not self.arguments.multirun:
            return overrides
        parsed = OverridesParser.create(self.hydra.config_loader).parse_overrides(overrides)
        return [text for text, override in zip(overrides, parsed, strict=True) if not override.is_sweep_override()]

    def _translated(self) -> list[str]:
        typed, loader = self.arguments.overrides, self.hydra.config_loader
        for key, _, value in (override.partition("=") for override in typed):
            options = loader.get_group_options(key) if key in GROUPS else []
            if options and value not in [*options, "null"] and not set(value) & set(",(["):
                raise InputError(
                    f"{key}={value} is not known.{suggestion(value, options)} Use one of: {', '.join(options)}."
                )
        choices = [text for text in typed if _key(text) in GROUPS or _key(text).startswith("hydra/")]
        before = self._compose(self._fixed(choices))
        keys = {*SETTINGS, *self.defaults, *GROUPS, *(_key(t) for t in typed if t.startswith("+"))}

        def is_reference(inside: str) -> bool:
            name, resolver, _ = inside.partition(":")
            return OmegaConf.has_resolver(name) if resolver else name in keys or name.split(".")[0] in before

        quiet = [f"{key}={value}" for key, value in QUIET.items() if not _chosen(before, key)]
        overrides = [text for text in quiet if _key(text) not in map(_key, typed)] + self._bare_paths()
        for text in typed:
            key, value = _key(text), text.partition("=")[2]
            if text.startswith("~"):
                # Hydra refuses to delete a null, so the setting gets a value first.
                is_bare_setting = key in SETTINGS and not value
                overrides += [f"++{key}=deleted"] * is_bare_setting + [text]
            elif key in TEXT_LISTS | TEXTS | NAME_GROUPS:
                overrides.append(f"{key}={text_override(key, value, self.arguments.multirun, is_reference)}")
            elif key.startswith(tuple(f"{section}." for section in FREE_FORM)):
                overrides.append(f"++{key}={value}")
            elif key in SETTINGS or key in before.hydra.runtime.choices:
                overrides.append(f"{key}={value}")
            elif key in keys or key.split(".")[0] in before.keys() - self.defaults or key.startswith("hydra/"):
                overrides.append(text)
            else:
                raise unknown_setting(key)
        return overrides

    def _bare_paths(self) -> list[str]:
        paths, key = self.arguments.paths, "filter" if self.arguments.command == "export" else "data.path"
        check_paths(paths)
        if paths and key in map(_key, self.arguments.overrides):
            raise InputError(f"{paths[0]!r} is given beside {key}. List the files in one of the two ways.")
        return [f"{key}=[{','.join(quoted(escaped(path)) for path in paths)}]"] if paths else []

    def _simulate_if_there_are_no_data(self) -> None:
        first = self._compose((self.jobs() or [self.fixed])[0])
        choices = first.hydra.runtime.choices
        given: Any = OmegaConf.to_container(first)
        data = given.get("data", {})
        if data.get("path") or given.get("scenario") or choices.get("experiment") or "~experiment" in self.overrides:
            return
        if data.get("target") or data.get("aux"):
            raise InputError("Channels were named but no file. Give it with data.path.")
        self.simulates = True
        if self.is_plain or "experiment" not in choices:
            ConfigStore.instance().store(BASE, _our_config(SIMULATION))
        else:
            self.overrides = [SIMULATION, *self.overrides]

    @property
    def typed_keys(self) -> tuple[str, ...]:
        return tuple(map(_key, self.arguments.overrides))

    @property
    def baseline(self) -> Config:
        """The defaults, with what a built-in experiment sets for all commands at once."""
        chosen = self.composed.hydra.runtime.choices.get("experiment") or ("simulation" if self.simulates else None)
        is_ours = chosen and chosen in options_of("experiment")
        return _our_config(f"experiment={chosen}") if is_ours else self.defaults

    @property
    def fixed(self) -> list[str]:
        return self._fixed(self.overrides)

    @property
    def interpolates_out(self) -> bool:
        return OmegaConf.is_interpolation(self.composed, "out")

    def jobs(self) -> list[list[str]] | None:
        """The overrides of each job, or None where a sweeper makes them up as it goes."""
        sweeper = self.composed.hydra.sweeper
        if not self.sweeping:
            return [self.overrides]
        if not sweeper._target_.endswith(".BasicSweeper"):
            return None
        listed = [f"{key}={values}" for key, values in (sweeper.params or {}).items()]
        own = [text for text in self.overrides if not _key(text).startswith("hydra")]
        with config_errors(self.typed):
            parsed = OverridesParser.create(self.hydra.config_loader).parse_overrides(listed + own)
            # As in Hydra's own sweeper, the last mention of a key counts and the first one sets its place.
            choices = {override.get_key_element(): _values_of(override) for override in parsed}
        return [
            [f"{key}={value}" for key, value in zip(choices, job, strict=True)] for job in product(*choices.values())
        ]

    def settings(self, job: list[str], number: int = 0) -> Config:
        """What one of ``jobs`` will run with."""
        with config_errors(self.typed):
            composed = self._compose(job)
            composed.hydra.job.num = composed.hydra.job.id = number
            composed.hydra.runtime.output_dir = f"{composed.hydra.sweep.dir}/{number}"
            earlier = HydraConfig.instance().cfg
            try:
                HydraConfig.instance().set_config(composed)
                return checked(
                    OmegaConf.masked_copy(composed, [str(k) for k in composed if k != "hydra"]), self.defaults
                )
            finally:
                HydraConfig.instance().cfg = earlier


def _values_of(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line} is no list of values. List them, or choose a sweeper that can sample.")
    return list(override.sweep_string_iterator())


def _chosen(composed: DictConfig, group: str) -> bool:
    return bool(composed.hydra.runtime.choices.get(group) != "default")


def _with_self(listed: list[Any]) -> list[Any]:
    """A file's own settings come after its defaults, unless it says otherwise. Overrides must stay last."""
    overrides = [entry for entry in listed if isinstance(entry, dict) and str(*entry).startswith("override ")]
    rest = [entry for entry in listed if entry not in overrides]
    return rest + ["_self_"] * ("_self_" not in rest) + overrides


def compose(command: str, overrides: list[str]) -> Config:
    """The settings of a command with these overrides."""
    application = Application(Arguments(command, list(overrides)))
    return application.settings(application.overrides)


def sweep(overrides: list[str]) -> list[list[str]]:
    """The overrides of each job that ``--multirun`` would run."""
    return Application(Arguments("fit", list(overrides), multirun=True)).jobs() or []


def options_of(group: str) -> list[str]:
    return list(_hydra([], []).config_loader.get_group_options(group))
