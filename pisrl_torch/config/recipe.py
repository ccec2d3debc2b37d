"""Everything that defines a job, and its plain form with the keys of the command line."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from pisrl_torch.config.checks import check_choice, check_key, check_switch
from pisrl_torch.config.options import SOURCE, Options, is_own, load_options
from pisrl_torch.config.training import EVERY_ALGORITHM, Config
from pisrl_torch.core.user_code.references import name_of
from pisrl_torch.errors import PisrlError

Settings = dict[str, Any]

GROUPS = ("domain", "algorithm")
ARRAYS = "<arrays>"  # stored as `demos` for a log that is not a file
# These do not affect the episodes already played, so a resumed job may change them.
ADJUSTABLE = ("episodes", "steps", "threads", "label", "checkpoint_seconds", "progress", "pictures")


@dataclass(frozen=True)
class Recipe:
    """It takes the inputs as `train` does, and keeps them as plain values with absolute paths."""

    domain: Settings  # its name and options
    config: Config = field(default_factory=Config)
    demos: Any = None
    demo_observations: Any = None
    demo_actions: Any = None
    start_from: Any = None
    demo_rewards: Any = None  # a column, None for the default one, or False for none
    demo_episodes: Any = None
    trust_demos: bool = False

    def __post_init__(self) -> None:
        is_file = isinstance(self.demos, str | os.PathLike | int | None) and self.demos != ARRAYS
        vars(self).update(
            demos=_absolute(self.demos) if is_file else ARRAYS,
            demo_observations=_column_names(self.demo_observations),
            demo_actions=_column_names(self.demo_actions),
            start_from=_absolute(self.start_from),
            demo_rewards=_column_name("demo_rewards", self.demo_rewards),
            demo_episodes=_column_name("demo_episodes", self.demo_episodes),
        )
        check_switch("trust_demos", self.trust_demos)
        for key in ("demo_observations", "demo_actions", "demo_rewards", "demo_episodes"):
            if getattr(self, key) not in (None, False) and self.demos is None:
                raise PisrlError(
                    f"{key} names columns of a log, but none is given. Add demos=FILE."
                )

    def settings(self) -> Settings:
        own = asdict(self)
        domain, config = own.pop("domain"), own.pop("config")
        config["algorithm"] = algorithm_settings(self.config.algorithm)
        return plain({"domain": domain, **config, **own})

    @classmethod
    def from_settings(cls, settings: Settings) -> "Recipe":
        for key in settings:
            check_key(key, cls({}).settings())
        config = dict(settings)
        own = {it.name: config.pop(it.name) for it in fields(cls) if it.name in config}
        return cls(config=Config(algorithm=_options(config.pop("algorithm")), **config), **own)


def algorithm_settings(options: Options) -> Settings:
    source = {SOURCE: name_of(type(options))} if is_own(type(options)) else {}
    return {"name": options.name, **source, **asdict(options)}


def _options(settings: Settings) -> Options:
    given = {key: tuple(it) if isinstance(it, list) else it for key, it in settings.items()}
    name = given.pop("name")
    if SOURCE in given:
        cls = load_options(str(given.pop(SOURCE)), str(name))
    else:
        check_choice("algorithm", name, EVERY_ALGORITHM)
        cls = EVERY_ALGORITHM[str(name)]
    for key in given:
        check_key(f"algorithm.{key}", (f"algorithm.{it.name}" for it in fields(cls)))
    return cls(**given)


def _absolute(path: object) -> str | None:
    return None if path is None else str(Path(str(path)).expanduser().resolve())


def _column_names(names: object) -> list[str] | None:
    """One name alone needs no brackets, and a column may be named by a number."""
    if names is None:
        return None
    return [str(name) for name in (names if isinstance(names, list | tuple) else [names])]


def _column_name(key: str, name: object) -> str | bool | None:
    """One column, in brackets or not. True asks for the usual one, and False for none."""
    if name is None or name is False:
        return name
    if name is True:
        return key.removeprefix("demo_").removesuffix("s")
    if len(names := _column_names(name) or []) != 1:
        raise PisrlError(f"{key}={names} must name one column.")
    return names[0]


def plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    return json.loads(
        json.dumps(value, default=lambda it: it.tolist() if hasattr(it, "tolist") else str(it))
    )


def dotted(values: Mapping[Any, Any]) -> Settings:
    """By whole names, such as tank.level, which the command line splits into nested keys."""
    flat: Settings = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": it for inner, it in dotted(value).items()}
        else:
            flat[str(name)] = value
    return flat


def flatten(settings: Mapping[str, Any]) -> Settings:
    """With the keys as a user types them: `domain` for its name, and `domain.wind`."""
    flat = dict(settings)
    for group in GROUPS:
        members = dict(flat[group])
        flat[group] = members.pop("name")
        flat |= {f"{group}.{key}": value for key, value in members.items()}
    return flat


def differing_keys(jobs: Iterable[Settings]) -> list[str]:
    """The flat keys on which some jobs disagree. A job that lacks a key is ignored for it."""
    flats = [flatten(settings) for settings in jobs]
    first = {key: value for flat in reversed(flats) for key, value in flat.items()}
    return [key for key in first if any(flat.get(key, first[key]) != first[key] for flat in flats)]


def check_unchanged(before: Settings, now: Settings) -> None:
    before = {"denoise": True} | before  # older jobs lack the key, and always denoised
    old, new = flatten(before), flatten(now)
    changed = [key for key in differing_keys([before, now]) if key not in ADJUSTABLE]
    if changed:
        changes = "; ".join(f"{key} was {old[key]} and is now {new[key]}" for key in changed)
        raise PisrlError(
            f"The job cannot go on with a changed config: {changes}. Only {', '.join(ADJUSTABLE)} "
            "may change. For other settings start a new job, perhaps with start_from=POLICY."
        )
