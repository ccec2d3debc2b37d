"""From Hydra's configs to checked recipes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from string import Template
from textwrap import indent
from typing import Any

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationResolutionError, OmegaConfBaseException

from pisrl_torch.config.checks import check_choice, check_key
from pisrl_torch.config.options import SOURCE, load_options
from pisrl_torch.config.recipe import (
    GROUPS,
    Recipe,
    Settings,
    algorithm_settings,
    flatten,
)
from pisrl_torch.core.user_code.references import anchored
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands.arguments import key_of
from pisrl_torch.jobs.domain_keys import (
    NAMES,
    OWN_SYSTEMS,
    TARGET,
    keys_of_target,
    target_reference,
)
from pisrl_torch.storage.run_folder import new_folder

_PACKAGE = Path(__file__).parents[2]
# A wheel holds conf/ within the package, and a clone beside it.
CONF = next(path for path in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if path.is_dir())
CONFIG = "config"
VERSION_BASE = "1.3"
CHOICES = (*GROUPS, "experiment", "launcher")
# `ladder` steers a sweep, and `paper` is a table that experiments take their values from.
NOT_SETTINGS = ("hydra", "ladder", "paper")
BATCHED = "batched"  # the choice of domain that takes a _target_
_TARGETS: dict[str, str] = {}  # by the choice of domain that stands for each
EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "slurm", "submitit_slurm": "slurm"}


def register_nodes() -> None:
    """Give Hydra the keys and defaults of `Config`, so that they are defined only there."""
    store, folder = ConfigStore.instance(), {"dir": str(new_folder())}
    settings = {key: it for key, it in Recipe({}).settings().items() if key not in GROUPS}
    store.store("settings", settings | {"ladder": False, "hydra": {"run": folder, "sweep": folder}})


def _register_algorithm(source: str) -> str:
    options = load_options(source)
    ConfigStore.instance().store(options.name, algorithm_settings(options()), group="algorithm")
    return options.name


def _register_domain(target: str) -> str:
    keys = keys_of_target(target)
    choice = name = target.rpartition(":")[2].replace(".", "_")
    # Two files may use one name, as may a file and conf/domain.
    while choice in (*NAMES, BATCHED) or _TARGETS.setdefault(choice, keys[TARGET]) != keys[TARGET]:
        choice += "_"
    ConfigStore.instance().store(choice, {"name": name, **keys}, group="domain")
    return choice


def by_name(overrides: Sequence[str]) -> list[str]:
    """Register each file.py:name given for a group with Hydra, and put its name in its place."""
    named, keys = list(overrides), set(map(key_of, overrides))
    for place, word in enumerate(overrides):
        group = word.partition("=")[0]
        if group in GROUPS and (":" in word or ".py" in word) and "${" not in word:
            with explained():
                (override,) = OverridesParser.create().parse_overrides([word])
                several = override.is_sweep_override()
                values = override.sweep_iterator() if several else [override.value()]
                texts = [str(getattr(value, "text", value)) for value in values]  # without quotes
            register = _register_domain if group == "domain" else _register_algorithm
            names = [it if it.isidentifier() else register(it) for it in texts]
            named[place] = f"{group}={','.join(names)}"
    if f"domain.{TARGET}" in keys and not keys & {"domain", "experiment"}:
        named.insert(0, f"domain={BATCHED}")
    return named


@contextmanager
def started_hydra() -> Iterator[ConfigLoader]:
    register_nodes()
    with initialize_config_dir(str(CONF), job_name="pisrl", version_base=VERSION_BASE):
        yield GlobalHydra.instance().config_loader()


def compose(
    loader: ConfigLoader, overrides: Sequence[str], mode: RunMode = RunMode.RUN
) -> DictConfig:
    """Hydra's `MULTIRUN` mode leaves out the overrides that hold several values."""
    overrides = by_name(overrides)
    try:
        with explained():
            return loader.load_configuration(CONFIG, list(overrides), mode)
    except PisrlError as error:
        if unknown := re.match(r"Could not override '(.+?)'", str(error)):
            groups = [it for it in overrides if key_of(it) in CHOICES and "," not in it]
            known = flatten(_plain(loader.load_configuration(CONFIG, groups, mode)))
            if not unknown[1].startswith("hydra"):
                check_key(unknown[1], [*known, *CHOICES, "ladder", "resume"])
        raise


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's errors into `PisrlError`."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name in EXTRAS:
            raise PisrlError(
                f"The {name} launcher is not installed. In a clone, run: "
                f'pip install ".[{EXTRAS[name]}]"'
            ) from error
        if error.options:
            check_choice(group, name, error.options)
        raise PisrlError(str(error).splitlines()[0]) from error
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else None
        message = str(error).strip()
        if cause is not None and not message.startswith("Could not override"):
            message += f": {str(cause).splitlines()[0]}"
        raise PisrlError(message) from error


def help_text(loader: ConfigLoader, overrides: Sequence[str]) -> str:
    """Hydra's own way to fill the template takes a second longer, as it lists all of its groups."""
    config = compose(loader, overrides, RunMode.MULTIRUN)
    options = {group: loader.get_group_options(group) for group in CHOICES}
    choices = "".join(f"  {group}: {', '.join(names)}\n" for group, names in options.items())
    settings = indent(OmegaConf.to_yaml(_plain(config)), "  ")
    template = Template(config.hydra.help.template)
    return template.substitute(APP_CONFIG_GROUPS=choices, CONFIG=settings)


def _plain(config: DictConfig) -> Settings:
    with explained():
        settings = {str(key): _resolved(config, key) for key in config if key not in NOT_SETTINGS}
    if isinstance(domain := settings.get("domain"), dict) and TARGET in domain:
        domain.setdefault("name", re.split(r"[.:]", str(domain[TARGET]))[-1])
    for group in GROUPS:
        if not isinstance(settings.get(group), dict) or "name" not in settings[group]:
            raise PisrlError(f"No {group} is chosen. Give {group}=NAME; --help lists the names.")
    return settings


def _resolved(config: DictConfig, key: Any) -> Any:
    try:
        value = config[key]
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except InterpolationResolutionError as error:
        if "paper" not in config or config.domain.get("name") in config.paper:
            raise
        covered = ", ".join(name for name in NAMES if name in config.paper)
        raise PisrlError(
            f"This experiment takes {error.full_key} from the paper, which has values only for "
            f"these domains: {covered}. Choose one of them, or leave the experiment out and "
            "sweep values of your own, as in -m sigma=0.01,0.1."
        ) from error


def settings_of(config: DictConfig) -> Settings:
    """With absolute references to code. The values are not checked yet."""
    settings = _plain(config)
    if missing := [key for key, value in flatten(settings).items() if value == "???"]:
        key = f"domain.{TARGET}" if f"domain.{TARGET}" in missing else missing[0]
        raise PisrlError(f"{key} has no default. Give {key}=VALUE.")
    if TARGET in settings["domain"]:
        settings["domain"][TARGET] = target_reference(settings["domain"][TARGET])
    elif settings["domain"]["name"] in OWN_SYSTEMS:
        settings["domain"] = anchored(settings["domain"])
    if settings.get("label") is not None:
        settings["label"] = str(settings["label"])
    return settings


def recipe_of(config: DictConfig, check_files: bool = True) -> Recipe:
    recipe = Recipe.from_settings(settings_of(config))
    for key in ("demos", "start_from") if check_files else ():
        if (path := getattr(recipe, key)) is not None and not Path(path).exists():
            raise PisrlError(f"{key}: there is no file {path}. Check the path.")
    return recipe


def resumed_recipe(loader: ConfigLoader, stored: Settings, overrides: Sequence[str]) -> Recipe:
    """`stored` with `overrides` applied. `check_claim` refuses those that may not change."""
    settings = {key: dict(it) if key in GROUPS else it for key, it in stored.items()}
    if overrides:
        if SOURCE in stored["algorithm"]:
            _register_algorithm(stored["algorithm"][SOURCE])
        groups = [f"{group}={stored[group]['name']}" for group in GROUPS]
        if TARGET in stored["domain"]:
            ConfigStore.instance().store("resumed", stored["domain"], group="domain")
            groups[GROUPS.index("domain")] = "domain=resumed"
        standard = flatten(settings_of(compose(loader, groups)))
        given = settings_of(compose(loader, [*groups, *overrides]))
        named = {key_of(override) for override in overrides}
        for key, value in flatten(given).items():
            group, _, member = key.partition(".")
            if key in GROUPS:
                settings[key] = settings[key] if value == standard[key] else given[key]
            elif key in named or value != standard.get(key):
                (settings[group] if member else settings)[member or key] = value
    return Recipe.from_settings(settings)
