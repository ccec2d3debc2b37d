"""Jobs that take a moment, and ways to compare what they wrote."""

import signal
from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from pisrl_torch import Config, make_domain, train
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.storage.events import FILE_NAME

SMALL = {
    "runs": 2,
    "episodes": 12,
    "teacher_episodes": 4,
    "clone_episodes": 4,
    "value_episodes": 3,
    "evaluation_episodes": 4,
    "pictures": False,
    "progress": False,
}


def words(**settings):
    """`SMALL` on the car, with `settings`, as a command line."""
    return [f"{key}={it}" for key, it in ({"domain": "car_parking"} | SMALL | settings).items()]


def train_car(output, resume=False, **settings):
    return train(make_domain("car_parking"), Config(**SMALL | settings), output, resume=resume)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@contextmanager
def in_round(number, act):
    """Calls `act` within round `number` of the block, counted from 1."""
    advance, rounds = Trainer.advance, count(1)

    def advance_and_act(trainer):
        rows = advance(trainer)
        if next(rounds) == number:
            act()
        return rows

    with patch.object(Trainer, "advance", advance_and_act):
        yield


def events(folder, board):
    """As TensorBoard's own reader, which checks every CRC, finds them."""
    loader = LegacyEventFileLoader(str(folder / "tensorboard" / board / FILE_NAME))
    return [(event.step, value) for event in loader.Load() for value in event.summary.value]


def curve(folder, board, tag):
    return [(step, value.simple_value) for step, value in events(folder, board) if value.tag == tag]


def results(folder):
    """The content of every file that must not depend on how a job was run."""
    paths = [folder / "episodes.csv", *folder.glob("policy_*"), *folder.glob("*/*.safetensors")]
    assert len(paths) > 3
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
