"""Rewrites the command line so that Hydra's grammar accepts names with brackets and the like."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from pisrl_torch.errors import PisrlError

# Names and paths hold brackets, accents and the like, which Hydra takes only within quotes.
TEXT_KEYS = (
    *("label", "demos", "start_from", "hydra.run.dir", "hydra.sweep.dir"),
    *("domain.id", "domain.teacher", "domain.entry_point", "domain.failure"),
    *("domain.file", "domain.reward", "algorithm.risk", "domain._target_"),
    *("domain.teacher_method", "domain.failure_info", "demo_rewards", "demo_episodes"),
)
COLUMN_KEYS = (
    *("demo_observations", "demo_actions"),
    *("domain.observe_info", "domain.observation_names", "domain.action_names"),
    "domain.observations",
)
# The user chooses the keys within these, so none needs a plus.
OPEN_KEYS = (
    *("domain.kwargs", "domain.teacher_kwargs", "domain.limits", "domain.teacher"),
    *("domain.actions", "domain.track", "domain.parameters", "domain.disturbances"),
    *("domain.teacher_variables", "algorithm.track"),
)
SPECIAL = re.compile(r"[][(){},: ]")
DEPTHS = {"[": 1, "(": 1, "{": 1, "]": -1, ")": -1, "}": -1}


@dataclass(frozen=True)
class Arguments:
    overrides: list[str]
    multirun: bool = False
    resume: Path | None = None
    help: bool = False
    asks_hydra: bool = False  # for the composed config, its own help or the like

    @property
    def several_values(self) -> list[str]:
        """The overrides that ask for a sweep."""
        return [override for override in self.overrides if _is_sweep(override)]


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def parse_arguments(words: Sequence[str]) -> Arguments:
    flags = get_args_parser().parse_intermixed_args(words)
    if flags.config_name or flags.config_path or flags.experimental_rerun:
        raise PisrlError(
            "The main config cannot be replaced. Put your settings in DIR/experiment/NAME.yaml, "
            "and give --config-dir DIR experiment=NAME."
        )
    overrides, resume = [], None
    for word in flags.overrides:
        if key_of(word) == "resume":
            resume = _folder(word.partition("=")[2])
        else:
            overrides.append(_tidy(word, flags.multirun))
    if flags.config_dir is not None:
        if not (extra := Path(flags.config_dir).resolve()).is_dir():
            raise PisrlError(f"--config-dir: there is no folder {extra}. Check the path.")
        overrides.append(f"hydra.searchpath=[{quoted(f'file://{extra}')}]")
    asks_hydra = any((flags.hydra_help, flags.cfg, flags.info, flags.shell_completion))
    return Arguments(overrides, flags.multirun, resume, flags.help, asks_hydra)


def setting_of(word: str) -> tuple[str, Any]:
    """The key and the value of one setting, as pisrl-train would read them."""
    [override] = OverridesParser.create().parse_overrides([_tidy(word, multirun=False)])
    if override.is_sweep_override():
        raise PisrlError(f"{word} gives several values. Give one, or a list as key=[1,2].")
    return override.key_or_group, override.value()


def _folder(text: str) -> Path | None:
    if not text:
        raise PisrlError("resume needs the output folder of a job or sweep: resume=FOLDER.")
    bare = text[1:-1] if text[0] == text[-1] and text[0] in "'\"" else text
    return None if text == "null" else Path(bare).expanduser().absolute()


def _is_sweep(override: str) -> bool:
    return OverridesParser.create().parse_overrides([override])[0].is_sweep_override()


def _tidy(word: str, multirun: bool) -> str:
    key, (left, equals, value) = key_of(word), word.partition("=")
    if key in ("experiment", "launcher"):  # Hydra's users are used to adding these with a plus
        left = left.lstrip("+")
    elif key == "domain._target_":
        left = f"++{key}"
    elif (group := ".".join(key.split(".")[:2])) in OPEN_KEYS and left == key:
        left, name = f"++{key}", key.removeprefix(f"{group}.")
        if key == "domain.actions" and _is_enclosed(value, "["):  # Hydra keeps it a dictionary
            value = f"{{{','.join(_entry(it, 'null') for it in _split(value[1:-1]) if it)}}}"
        if SPECIAL.search(name):  # as in x[1] or der(x), which Hydra takes only in a dictionary
            choices = _split(value) if multirun else [value]
            left, value = f"++{group}", ",".join(f"{{{_entry(name, it)}}}" for it in choices)
    spellings = [value]
    if key in TEXT_KEYS and not value.startswith("{"):
        spellings.append(quoted(value))
    elif key in COLUMN_KEYS:
        names = _split(value[1:-1] if _is_enclosed(value, "[") else value)
        spellings.append(f"[{','.join(map(_text, names))}]")
    elif key.startswith(("domain.", "algorithm.")):
        spellings.append(",".join(map(_with_names_quoted, _split(value))))
    for spelling in spellings:
        try:
            several = _is_sweep(override := f"{left}{equals}{spelling}")
        except HydraException:
            continue
        if multirun or not several or spelling is spellings[-1]:
            return override
    raise PisrlError(
        f"{word} cannot be read. Write a setting as key=value with no spaces around the =, a "
        "list as key=[1,2], and text with special characters as \"key='text'\"."
    )


def _with_names_quoted(value: str) -> str:
    """A value, list or dictionary in which names such as T[2,1] and der(x) are text."""
    if _is_enclosed(value, "["):
        return f"[{','.join(map(_with_names_quoted, _split(value[1:-1])))}]"
    if _is_enclosed(value, "{") and all(":" in it for it in _split(value[1:-1])):
        return f"{{{','.join(_entry(*it.split(':', 1)) for it in _split(value[1:-1]))}}}"
    whole = sum(DEPTHS.get(character, 0) for character in value) == 0
    return _text(value) if whole and re.match(r"[^$].*[\[(]|.*[^\0-~]", value) else value


def _entry(name: str, value: str) -> str:
    escaped = SPECIAL.sub(r"\\\g<0>", name.strip())
    return f"{escaped}:{_with_names_quoted(value.strip())}"


def _text(name: str) -> str:
    return name if re.fullmatch(r"(['\"]).*\1", name) else quoted(name)


def _top_level(text: str) -> Iterator[tuple[int, str]]:
    """The position and text of each character after which no quote or bracket is open."""
    depth = 0
    for found in re.finditer(r"""(?<!\w)(['"]).*?\1|\\.|.""", text):
        if (depth := depth + DEPTHS.get(found[0], 0)) == 0:
            yield found.start(), found[0]


def _is_enclosed(text: str, bracket: str) -> bool:
    """True for [a,b], and not for [PLC]level[1]."""
    return text.startswith(bracket) and next(_top_level(text), (0, ""))[0] == len(text) - 1


def _split(text: str) -> list[str]:
    """At the commas outside of brackets and quotes."""
    edges = [-1, *(at for at, character in _top_level(text) if character == ","), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(edges)]
