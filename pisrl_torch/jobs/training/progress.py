"""The progress bar and the remarks beside it, on standard error."""

import sys
from collections.abc import Sequence
from statistics import fmean

from tqdm import tqdm

from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.report.closing_table import figure
from pisrl_torch.storage.episode_table import Row

LAYOUT = "{desc:8} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, {remaining} left{postfix}]"
SECONDS_BETWEEN_LOG_LINES = 30  # where the output goes to a file


class Progress:
    """Counts a run's episodes. The total grows while cloning, whose length is not known ahead."""

    def __init__(self, trainer: Trainer, tally: Tally) -> None:
        self._trainer, self._tally = trainer, tally
        self._bar = tqdm(
            desc="starting",
            initial=tally.rounds,
            total=self._total(),
            bar_format=LAYOUT,
            mininterval=0 if sys.stderr.isatty() else SECONDS_BETWEEN_LOG_LINES,
            miniters=1,
            smoothing=0.1,
            dynamic_ncols=True,
            disable=not trainer.task.config.progress,
        )

    def show(self, rows: Sequence[Row]) -> None:
        """`rows` are the latest round's."""
        if self._bar.disable:
            return
        phase, mean = rows[0].phase, fmean(row.total_reward for row in rows)
        if tried := [it["evaluate"] for it in self._tally.totals if "evaluate" in it]:
            # The teacher plays in the trial too, and its returns are not the policy's.
            phase, mean = "evaluate", fmean(it.total_reward / it.episodes for it in tried)
        figures = f"return {figure(mean)}, failures {sum(self._tally.failures)}"
        self._bar.total = self._total()
        self._bar.set_description_str(phase, refresh=False)
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(self._tally.rounds - self._bar.n)

    def say(self, text: str) -> None:
        self._bar.write(text, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()

    def _total(self) -> int:
        return self._tally.rounds + self._trainer.episodes_left()
