"""What the parts of the page share."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.reproduce.catalogue import Catalogue
from benchmarks.reproduce.checklist import REPAIRED, Checklist
from benchmarks.reproduce.jobs import Job
from benchmarks.reproduce.outcomes import Outcome, Results
from pisrl_torch.core.disk import write_atomically
from pisrl_torch.report import style
from pisrl_torch.report.curves import Curve, learning_curves


class Study:
    def __init__(self, catalogue: Catalogue, results: Results, docs: Path) -> None:
        self.catalogue, self.results, self._docs = catalogue, results, docs
        self.claims = Checklist(results, "the paper says", "reproduced", "not reproduced", REPAIRED)
        self.targets = Checklist(results, "target", "met", "missed")

    def picture(self, name: str, description: str, figure: Figure) -> str:
        """Saves `figure`, and returns the Markdown that shows it."""
        write_atomically(self._docs / "images" / f"{name}.png", style.png(figure))
        return f"![{description}](images/{name}.png)"

    def curves(self, name: str, title: str, outcomes: list[Outcome]) -> str:
        if not outcomes:
            return ""
        curves = [Curve(each.label, each.returns, each.failed == 1) for each in outcomes]
        teacher = float(outcomes[0].teacher.mean())
        return self.picture(name, title, learning_curves(curves, teacher, title))


class Part(NamedTuple):
    title: str
    jobs: Callable[[Catalogue], list[Job]]
    write: Callable[[Study], list[str]]  # blocks of Markdown
