"""What TensorBoard gets of a finished job: HParams, the closing figures and the pictures."""

from dataclasses import asdict
from typing import Any

from pisrl_torch.config.recipe import flatten
from pisrl_torch.core.disk import write_atomically
from pisrl_torch.plants.base import Defaults
from pisrl_torch.storage import events
from pisrl_torch.storage.run_folder import TENSORBOARD, RunFolder


def write_overview(folder: RunFolder, defaults: Defaults, pictures: bool) -> None:
    from torch.utils.tensorboard.summary import hparams, image

    summary = folder.summary
    final, step = summary.phases["evaluate"], max(run.played["improve"] for run in summary.runs)
    metrics = {
        "result/teacher_return": summary.phases["teacher"].mean_return,
        "result/final_return": final.mean_return,
        "result/final_teacher_share": final.teacher_share,
        "result/failures": summary.failures,
    }
    given = {key: value for key, value in flatten(summary.config).items() if value is not None}
    settings = {key: _hparam(value) for key, value in (asdict(defaults) | given).items()}
    # The experiment's own record is left out: TensorBoard would show only one job's columns.
    _, start, end = hparams(settings, metrics)
    records = [events.opening_record(), *(events.summary_record(it, step) for it in (start, end))]
    records.append(events.Scalars(list(metrics)).record(list(metrics.values()), step))
    path = folder.path / TENSORBOARD / "result" / events.FILE_NAME
    write_atomically(path, b"".join(records))
    if pictures:
        from pisrl_torch.report.pictures import add_pictures

        def add_image(tag: str, pixels: Any) -> None:
            records.append(events.summary_record(image(tag, pixels, dataformats="HWC"), step))

        add_pictures(folder.path, add_image)
        write_atomically(path, b"".join(records))


def _hparam(value: Any) -> float | str:
    return value if type(value) in (int, float) else str(value)
