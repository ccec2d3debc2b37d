"""The work of pisrl-eval --stress: from a policy's file to a table, and the file beside it."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from pisrl_torch.jobs.commands.scoring import aligned, check_fit
from pisrl_torch.jobs.storage.stress_file import Stress, fingerprint
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.report import stress_table
from pisrl_torch.verdict.stress.study import stress

LINE = 100  # letters


def stress_policy(
    path: Path, file: PolicyFile, domain: Domain, changes: Sequence[str], episodes: int, seed: int
) -> Stress:
    check_fit(path.stem, file, domain)
    tested = path.name, fingerprint(path), domain.describe(), list(changes)
    rows, notes = stress(file.policy, domain, episodes, seed)
    return Stress(*tested, episodes, seed, rows, notes)


def table(result: Stress) -> str:
    lines = aligned([stress_table.HEADINGS, *map(stress_table.cells, result.rows)])
    texts = [stress_table.method(result), *result.notes, stress_table.headline(result)]
    return "\n".join(
        [
            *lines,
            "",
            *(
                textwrap.fill(text, LINE, break_long_words=False, break_on_hyphens=False)
                for text in texts
            ),
        ]
    )
