"""Column headings: which columns are wanted, and which hold the time, a quality or a tag."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Self

from pisrl_torch.errors import PisrlError

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
UNIT_SUFFIX = re.compile(r"\s*(\[[^\[\]]*\]|\(([^()]|\([^()]*\))*\)|\{[^{}]*\}|\s/\s.+)\s*$")
# An index or a derivative, as in x[1] or der(x), is not a unit.
UNIT_IN_NAME = re.compile(
    r"(?:(?<!\bder)[\[({]\s*((?:[^\[\](){}]|\(.+\))+?)\s*[\])}]|\s/\s(.+?)|(%))\s*$"
)
FULL_WIDTH_BRACKETS = {ord(it) + 0xFEE0: it for it in "()[]"}
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hours"), 3600.0),
    **dict.fromkeys(("d", "days"), 86400.0),
    "ns": 1e-9,
}

# These patterns match normalised headings.
TIME = re.compile(
    r"[%;]?(?:local|utc|unix|epoch|event|source|server|sample|sim|simulation|elapsed|log|rel)?"
    r"(?:timestamp|date/?(?:and)?time|time|date|tstamp|zeitstempel|uhrzeit|zeit|datum|"
    r"horodatage|heure|fecha|hora|tiempo|elapsed|utc|tout|timestring|last(?:changed|updated)(?:ts)?)"
    rf"(?:utc|local|({'|'.join(SECONDS)}))?|(seconds|minutes|hours)"
)
MAYBE_TIME = re.compile(r"ts|epoch|t(ms|sec|min)?")  # also a temperature, or a training epoch
STEP = re.compile(r"(?:time)?step")
OWN_TIME = re.compile(r"(time|timestamp|date|zeit)\d*$")
MILLISECONDS = r"millitm|msecs?|milliseconds?"
TAG = (
    r"(tag|point|pipoint|item|signal|variable|var|metric|series|sensor|channel|attribute|node|"
    r"parameter|field|measurement|entity)?(name|path|id|key)?|topic"
)
VALUE = r"(float|int|double|numeric|num|var|real)?value|val|wert|valeur|valor|reading"
UNIT = r"(eng|engineering)?units?|uom|unitofmeasure(ment)?|unitsabbreviation"
QUALITY = r"(?:opc|data)?(?:quality|qualität|qualité|qual|integrity)(?:code|flag)?|statuscode"
STATUS = r"status|sts|q"  # may also be an operating mode, so the values decide
GOOD_IF_SET = r"(?:is)?(?:good|valid)|validity"
BAD_IF_SET = r"(?:is)?(?:questionable|bad|invalid)"
ANY_QUALITY = f"{QUALITY}|{STATUS}|{GOOD_IF_SET}|{BAD_IF_SET}"


def check_bytes(size: int, verb: str = "takes") -> None:
    if size > MAX_BYTES:
        raise PisrlError(f"it {verb} {size:,} bytes, and the limit is {MAX_BYTES:,}. Export less.")


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise PisrlError(f"it has {rows:,} rows, and the limit is {MAX_ROWS:,}. Export less.")


def normalised(name: str) -> str:
    """`name` in lower case, without spaces and punctuation."""
    return re.sub(r"[\s_.#\[\]\ufeff-]", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """The normalised x of `x [m]`, `x (m)`, `x {m}` or `x / m`."""
    return normalised(UNIT_SUFFIX.sub("", unicodedata.normalize("NFKC", name[:200])))


def unit_in(name: str) -> str:
    """The m of `x [m]`, `x (m)`, `x {m}` or `x / m`."""
    name = name[-200:].translate(FULL_WIDTH_BRACKETS)
    found = UNIT_IN_NAME.search(re.sub(r"\[[\d, ]+\]$", "", name))
    return next(filter(None, found.groups())).lstrip("-") if found else ""


def find_columns(name: str, header: Sequence[str]) -> list[int]:
    """The indices of `name`. An exact match wins, so that v and V can be told apart."""
    return (
        [index for index, found in enumerate(header) if found.strip() == name.strip()]
        or [index for index, found in enumerate(header) if normalised(found) == normalised(name)]
        or [index for index, found in enumerate(header) if without_unit(found) == normalised(name)]
    )


def is_time_name(name: str) -> bool:
    bare = without_unit(name)
    return bool(TIME.fullmatch(bare) or (MAYBE_TIME.fullmatch(bare) and unit_in(name) in SECONDS))


def may_be_time_name(name: str) -> bool:
    return any(pattern.fullmatch(without_unit(name)) for pattern in (TIME, STEP, MAYBE_TIME))


class Wanted(NamedTuple):
    """The columns of the observation, the action, the reward or the episode."""

    key: str  # the setting that names them
    names: tuple[str, ...]
    size: int  # how many values the system has
    prefix: str | None  # of the default names, or None if the user gave others

    @classmethod
    def of(cls, key: str, prefix: str, names: Sequence[str] | None, size: int) -> Self:
        if names is None:
            return cls(key, tuple(f"{prefix}_{i}" for i in range(size)), size, prefix)
        given = tuple(map(str, names.split(",") if isinstance(names, str) else names))
        if not given or len(set(given)) < len(given):
            raise PisrlError(f"{key}={list(given)} must name each column once.")
        return cls(key, given, size, None)

    def locate(self, header: Sequence[str]) -> list[int]:
        """The index of each name in `header`."""
        found = [find_columns(name, header) for name in self.names]
        for name, indices in zip(self.names, found, strict=True):
            if not indices:
                raise PisrlError(
                    f"there is no column {name} among {list(header)!r:.300}. Add it, or name the "
                    f"columns with {self.key}=[first,second,...]. Without a header, give their "
                    "positions, counted from 0. A log with a row for each tag and time needs a "
                    "header such as tag,time,value."
                )
            if len(indices) > 1:
                both = f"columns {indices[0] + 1} and {indices[1] + 1}"
                raise PisrlError(f"{both} are both named {name}. Rename or remove one.")
        if self.prefix and find_columns(surplus := f"{self.prefix}_{self.size}", header):
            raise PisrlError(
                f"there is a column {surplus}, but this system's end at {self.names[-1]}. If the "
                f"log is of this system, name the columns to use with {self.key}."
            )
        return [indices[0] for indices in found]

    def check_size(self, columns: int, hint: str = "") -> None:
        if columns != self.size:
            raise PisrlError(
                f"{self.key} comes to {columns} columns, but the system needs {self.size}. "
                f"Name one for each value, in the system's order.{hint}"
            )


class Columns(NamedTuple):
    """What to read from a log."""

    observations: Wanted
    actions: Wanted
    # A column's name, None for the default one if the log has it, or False for none.
    rewards: str | bool | None = None
    episodes: str | bool | None = None
    dt: float | None = None  # the system's sample time in seconds

    @property
    def size(self) -> int:
        return self.observations.size + self.actions.size

    @property
    def signals(self) -> list[str]:
        return [*self.observations.names, *self.actions.names]

    @property
    def required(self) -> list[str]:
        return self.signals + [it for it in (self.rewards, self.episodes) if isinstance(it, str)]

    @property
    def positions(self) -> list[int]:
        """The required names as positions, or none unless all of them are whole numbers."""
        names = [name.strip() for name in self.required]
        return list(map(int, names)) if all(map(str.isdecimal, names)) else []

    def check_sizes(self) -> None:
        for group in (self.observations, self.actions):
            group.check_size(len(group.names))

    def among(self, header: Sequence[str]) -> tuple[list[Wanted], Wanted | None]:
        """The groups of numeric columns to read under `header`, and the column of episodes."""

        def optional(name: str, given: str | bool | None) -> Wanted | None:
            if given is None:
                given = next((it for it in (name, f"{name}s") if find_columns(it, header)), None)
            return Wanted(f"demo_{name}s", (given,), 1, None) if isinstance(given, str) else None

        groups = self.observations, self.actions, optional("reward", self.rewards)
        return list(filter(None, groups)), optional("episode", self.episodes)


class Quality(NamedTuple):
    column: int
    kind: str  # the word in its heading that marks it as a quality
    of: int | None  # the column that it applies to, or None for the whole row


class Layout(NamedTuple):
    """Indices into the header. A long table has a row for each tag and time."""

    values: list[int]  # the wanted columns; in a long table, those that may hold the value
    times: list[int]  # candidates for the time, the likeliest first
    qualities: list[Quality]
    episode: int | None
    milliseconds: int | None = None
    tags: Sequence[int] = ()  # candidates for the tag, in a long table
    unit: int | None = None  # in a long table
    own_times: Sequence[int] = ()  # one for each of `values`, if each has a time column

    @classmethod
    def of(cls, names: Sequence[str], wanted: Columns) -> Self:
        groups, episodes = wanted.among(names)
        if is_long(names) and not all(find_columns(it, names) for it in wanted.signals):
            has_episodes = episodes and find_columns(episodes.names[0], names)
            episode = episodes.locate(names)[0] if episodes and has_episodes else None
            layout = cls.around(names, _value_columns(names), episode, guess_time=False)
            layout = layout._replace(unit=next(iter(_matching(UNIT, names)), None))
            if others := sorted(set(range(len(names))) - set(layout.indices)):
                tags = [it for it in _matching(TAG, names) if it in others]
                return layout._replace(tags=tags or others)
        values = [index for group in groups for index in group.locate(names)]
        wanted.check_sizes()
        layout = cls.around(names, values, episodes.locate(names)[0] if episodes else None)
        before = [index - 1 for index in values]
        timed = all(OWN_TIME.search(without_unit(names[it])) for it in before)
        free = min(before) >= 0 and set(before).isdisjoint(values)
        return layout._replace(own_times=before) if timed and free else layout

    @classmethod
    def around(
        cls, names: Sequence[str], values: list[int], episode: int | None, guess_time: bool = True
    ) -> Self:
        """Find the time and the qualities among the columns that are not wanted."""
        free = sorted(set(range(len(names))) - {*values, episode})
        times = [index for index in free if is_time_name(names[index])]
        guesses = [index for index in free if may_be_time_name(names[index])]
        guesses += outer_columns(free) if guess_time and not times else []
        times = list(dict.fromkeys(times + guesses))
        milliseconds = next(iter(_matching(MILLISECONDS, names)), None)
        return cls(values, times, _qualities(names, values, free), episode, milliseconds)

    @property
    def indices(self) -> list[int]:
        """Of all columns that have to be read."""
        single = (self.episode, self.milliseconds, self.unit, *(it.column for it in self.qualities))
        found = {*self.values, *self.times, *self.tags, *self.own_times, *single}
        return sorted(index for index in found if index is not None)


def is_long(names: Sequence[str]) -> bool:
    values, times = _value_columns(names), list(filter(may_be_time_name, names))
    return bool(values and times) and len(names) > len(values) + len(times)


def outer_columns(indices: Sequence[int]) -> list[int]:
    """The first 16 and the last 4, which are searched for a time without a known heading."""
    return [*indices[:16], *indices[16:][-4:]]


def _value_columns(names: Sequence[str]) -> list[int]:
    return _matching(VALUE, names) or _matching("state", names)  # Home Assistant's


def _matching(pattern: str, names: Sequence[str]) -> list[int]:
    bare = map(without_unit, names)
    return [index for index, name in enumerate(bare) if name and re.fullmatch(pattern, name)]


def _qualities(names: Sequence[str], values: list[int], free: Sequence[int]) -> list[Quality]:
    """Columns named like `level Quality` or `Q_level`, and those named like `Quality` alone."""
    own, bare = [], []
    for index in free:
        name = re.sub(r"[():/|]", "", normalised(names[index]))
        if found := re.fullmatch(rf"({ANY_QUALITY})\d*", name):
            bare.append(Quality(index, found[1], None))
        for value in values if re.search(ANY_QUALITY, name) else ():
            stem = re.escape(re.sub(r"[():/|]|value$", "", without_unit(names[value])))
            found = re.fullmatch(f"{stem}({ANY_QUALITY})|({ANY_QUALITY}){stem}", name)
            if stem and found:
                own.append(Quality(index, found[1] or found[2], value))
    bare = [it for it in bare if it.kind == "opcquality"] or bare  # Wonderware has both
    # A heading that is repeated applies each time to the column before it.
    kinds = [it.kind for it in bare]
    bare = [it._replace(of=it.column - 1) if kinds.count(it.kind) > 1 else it for it in bare]
    return [it for it in own + bare if it.of is None or it.of in values]
