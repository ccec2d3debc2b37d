"""What `train` returns."""

from dataclasses import dataclass, field
from pathlib import Path

from pisrl_torch.report.closing_table import job_table
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.summary import PhaseResult, Summary


@dataclass(frozen=True)
class Result:
    """A finished job. Printing it gives the closing table."""

    folder: Path
    summary: Summary = field(repr=False)  # the content of summary.json

    @property
    def teacher(self) -> PhaseResult:
        return self.summary.phases["teacher"]

    @property
    def final(self) -> PhaseResult:
        """The saved policies, without exploration. A run handed back has the teacher's figures."""
        return self.summary.phases["evaluate"]

    @property
    def deploy(self) -> int | None:
        """The run to deploy, or None if no run is proven better than the teacher."""
        return self.summary.deploy

    @property
    def policy_files(self) -> list[Path]:
        """One for each run, for `load_policy`."""
        return [RunFolder(self.folder).policy_path(run) for run in range(len(self.summary.runs))]

    def __str__(self) -> str:
        return job_table(self.summary)
