"""The work of pisrl-eval --stress: from a policy's file to a table, and the file beside it."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from pisrl_torch.jobs.commands.scoring import aligned, check_fit
from pisrl_torch.plants.base import Domain
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.report import stress_table
from pisrl_torch.storage.stress_file import Stress, fingerprint
from pisrl_torch.verdict.stress.margins import NotMeasured, find_margins
from pisrl_torch.verdict.stress.study import stress

LINE = 100  # letters


def stress_policy(
    path: Path, file: PolicyFile, domain: Domain, changes: Sequence[str], episodes: int, seed: int
) -> Stress:
    check_fit(path.stem, file, domain)
    tested = path.name, fingerprint(path), domain.describe(), list(changes)
    rows, notes = stress(file.policy, domain, episodes, seed)
    margins = None
    try:
        with tqdm(desc="margins", unit="episode", leave=False, disable=None) as progress:
            margins = find_margins(file.policy, domain, episodes, seed, progress.update)
    except NotMeasured as why:
        notes.append(f"Margins and offsets were not measured, as {why}.")
    return Stress(*tested, episodes, seed, rows, notes, margins)


def table(result: Stress) -> str:
    lines = aligned([stress_table.HEADINGS, *map(stress_table.cells, result.rows)])
    for headings, rows in stress_table.margin_tables(result):
        lines += ["", *aligned([headings, *(texts for _, texts in rows)])]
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
