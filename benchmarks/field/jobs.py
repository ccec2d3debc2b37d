"""What the benchmark runs: a job is one run of one method on one system."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.field.catalogue import SYSTEMS

STEPS, FEW_STEPS, MANY_STEPS = 50_000, 20_000, 300_000
# Run r learns from SEED + r. `pisrl_plus` was changed after its first runs, so it has new seeds.
SEED, OUR_SEED = 1000, 2000


class Method(NamedTuple):
    runs: int
    options: dict[str, Any] | None = None  # of `PlusOptions`; None for a rival
    seed: int = SEED
    told_limits: bool = False


METHODS = {
    "pisrl_plus": Method(5, {}, OUR_SEED),
    "released": Method(3, {"update": "gradient"}),
    "sac": Method(3),
    "ppo": Method(3),
    "told_limits": Method(5, {}, OUR_SEED, told_limits=True),
    "unguarded": Method(3, {"guard": False}, OUR_SEED),
}
COMPARED = ("pisrl_plus", "released", "sac", "ppo")
RIVALS = ("sac", "ppo")
WITH_BEST = tuple(name for name, system in SYSTEMS.items() if system.best is not None)

# Where learning has caused failures on tuning seeds, and the teacher mostly has none.

RISKY = ("bullet_circle", "tg_four_tank", "tg_plane3d_heading", "tg_distillation", "lunar_lander")


class Variant(NamedTuple):
    systems: tuple[str, ...]
    methods: tuple[str, ...]
    steps: int = STEPS


VARIANTS = {
    "main": Variant(tuple(SYSTEMS), COMPARED),
    "short": Variant(("pcgym_cstr",), ("pisrl_plus",), FEW_STEPS),
    "long": Variant(WITH_BEST, ("pisrl_plus",), MANY_STEPS),
    "wall": Variant(("bullet_circle",), ("told_limits",)),
    "unguarded": Variant(RISKY, ("unguarded",)),
}


class Job(NamedTuple):
    system: str
    method: str
    steps: int
    run: int

    def folder(self, root: Path) -> Path:
        """Where our own learners keep their logs and checkpoints."""
        return root / self.system / f"{self.method}-{self.steps}-{self.run}"

    def path(self, root: Path) -> Path:
        return self.folder(root).with_suffix(".json")

    def __str__(self) -> str:
        return f"{self.system}, {self.method}, {self.steps} steps, run {self.run}"


def plan(
    variants: Iterable[str] = VARIANTS,
    systems: Collection[str] = SYSTEMS,
    methods: Collection[str] = METHODS,
    runs: int | None = None,
    steps: int | None = None,
) -> list[Job]:
    """Run 0 of everything comes first, so that a benchmark cut short has every cell."""
    jobs = dict.fromkeys(
        Job(system, method, steps or variant.steps, run)
        for variant in map(VARIANTS.__getitem__, variants)
        for system in variant.systems
        for method in variant.methods
        for run in range(runs or METHODS[method].runs)
        if system in systems and method in methods
    )
    return sorted(jobs, key=lambda job: (job.run, SYSTEMS[job.system].venv != "main"))
