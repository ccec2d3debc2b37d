"""Policies to start from: another job's, as it is or with its actions spoilt (Figure 24)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.reproduce.jobs import SEED, Start, Training
from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.policy.file import write_policy

# The standard deviation of the error put on each action of the helicopter's clone. The paper
# describes its poor policy as crashing now and then, and its very poor one as nearly always.
DAMAGE = {"very_poor": 0.13, "poor": 0.07}


@dataclass(frozen=True)
class PolicyOf(Start):
    """The final policy of run 0 of `source`, saved as starts/`name`.safetensors."""

    source: Training
    name: str
    damage: float = 0.0

    def settings(self) -> dict[str, Any]:
        return {"damage": self.damage}

    def prepare(self, root: Path) -> Path:
        policy, spec, origin = self.source.folder(root).policy(0)
        assert policy.cases is not None
        actions = policy.cases.actions
        actions.add_(self.damage * normals(generator(SEED), *actions.shape)).clamp_(-1, 1)
        path = root / "starts" / f"{self.name}.safetensors"
        write_policy(path, policy, spec, origin)
        return path
