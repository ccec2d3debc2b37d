"""TensorBoard's event records, as bytes.

Its own writer can only append from a thread, while a resumed job must cut its files back. It also
takes longer to write a record than a short episode takes to play.
"""

import struct
import time
from collections.abc import Sequence

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary

FILE_NAME = "events.out.tfevents.pisrl"


def _with_crc(content: bytes) -> bytes:
    """`content` and its masked CRC, as the TFRecord format requires."""
    crc = google_crc32c.value(content)
    return content + struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


def _record(event: Event) -> bytes:
    event.wall_time = time.time()
    content = event.SerializeToString()
    return _with_crc(struct.pack("<Q", len(content))) + _with_crc(content)


def opening_record() -> bytes:
    return _record(Event(file_version="brain.Event:2"))


def summary_record(summary: Summary, step: int) -> bytes:
    return _record(Event(summary=summary, step=step))


class Scalars:
    """Records that each hold one value for every tag."""

    def __init__(self, tags: Sequence[str]) -> None:
        self._event = Event()
        self._slots = [self._event.summary.value.add(tag=tag) for tag in tags]

    def record(self, values: Sequence[float], step: int) -> bytes:
        self._event.step = step
        for slot, value in zip(self._slots, values, strict=True):
            slot.simple_value = value
        return _record(self._event)
