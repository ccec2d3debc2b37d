"""Turns Ctrl-C, SIGTERM and pre-emption into a request to stop after the current episode."""

import os
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pisrl_torch.jobs.training.keeper import JOB_SIGNALS

# `timeout`, `make` and job schedulers may deliver one signal twice.
DUPLICATE_SECONDS = 1.0
# How long a job may take to save before it is queued again. Slurm kills 30 seconds after it warns.
REQUEUE_SECONDS = 20
# The note on an error that came once training had begun.
RESUMABLE = "What the job had saved is unharmed: it can be resumed once the cause is mended."


class Interrupted(KeyboardInterrupt):
    """The job was asked to stop. As a KeyboardInterrupt, it gets past `except Exception`."""


class Stop:
    """A `with` block in which the first signal only sets `requested`, and a second one raises.

    The jobs of a sweep, on whatever machine, share a `flag` file whose existence is the request.

    Under submitit, SIGTERM stays ignored, as Slurm sends it ahead of the signal to requeue. That
    one is a request too, and is passed on to submitit as the block ends, which ends the process.
    """

    def __init__(self, flag: Path | None = None, spread: bool = False) -> None:
        """With `spread`, a signal to this process also creates the flag file."""
        self.signal: int | None = None
        self.requested = False
        self._flag, self._spread = flag, spread
        self._old_handlers: dict[int, Any] = {}
        self._requeue: int | None = None  # the signal to pass on

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                handler = signal.getsignal(number)
                owner = getattr(handler, "__self__", None)
                if type(owner).__module__.startswith("submitit."):
                    if "requeue" in getattr(handler, "__name__", ""):
                        self._old_handlers[number] = signal.signal(number, self._defer_requeue)
                # A job in its sweep's own process leaves signals to the sweep.
                elif number in (signal.SIGINT, signal.SIGTERM) and not isinstance(owner, Stop):
                    self._old_handlers[number] = signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *_: object) -> None:
        if self._requeue is not None:
            signal.alarm(0)
        for number, handler in self._old_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._requeue is not None:
            self._old_handlers[self._requeue](self._requeue, None)

    def look(self) -> bool:
        """Check the flag file, and return `requested`."""
        self.requested = self.requested or (self._flag is not None and self._flag.exists())
        return self.requested

    @property
    def exit_status(self) -> int:
        return 128 + (self.signal or signal.SIGINT)

    def _defer_requeue(self, number: int, _: object) -> None:
        if self._requeue is None:
            self._requeue, self.requested = number, True
            self._old_handlers[signal.SIGALRM] = signal.signal(signal.SIGALRM, _stop_at_once)
            signal.alarm(REQUEUE_SECONDS)

    def _on_signal(self, number: int, _: object) -> None:
        if self.signal is None:
            self.signal, self.requested, self._since = number, True, time.monotonic()
            with suppress(OSError):
                if self._spread and self._flag is not None:
                    self._flag.touch()
                if self._spread or self._flag is None:  # once for a sweep, not once a job
                    os.write(2, b"\nSaving after this episode. Ctrl-C again stops at once.\n")
        elif time.monotonic() - self._since > DUPLICATE_SECONDS:
            _stop_at_once()


def leave_to_the_job() -> None:
    """In a worker. A handler, unlike an ignored signal, is not passed to the programs it starts."""
    for number in JOB_SIGNALS:
        signal.signal(number, _do_nothing)
        if hasattr(signal, "siginterrupt"):
            signal.siginterrupt(number, False)  # a simulator's system calls go on


def _do_nothing(*_: object) -> None:
    pass


class _Forks(threading.local):
    """A child that a simulator forks must not keep our handlers, or it could not be terminated.

    The signals are blocked during the fork, so that none is lost before the handlers are reset.
    """

    def before(self) -> None:
        handlers = {number: signal.getsignal(number) for number in JOB_SIGNALS}
        self.ours = [
            number
            for number, handler in handlers.items()
            if handler is _do_nothing or isinstance(getattr(handler, "__self__", None), Stop)
        ]
        self.mask = signal.pthread_sigmask(signal.SIG_BLOCK, self.ours)

    def in_child(self) -> None:
        for number in self.ours:
            stop = getattr(signal.getsignal(number), "__self__", None)
            # Ctrl-C reaches the job's children too, and they must last until the job has saved.
            if stop is None:
                signal.signal(number, signal.SIG_DFL)
            elif number != signal.SIGINT:
                signal.signal(number, stop._old_handlers.get(number) or signal.SIG_DFL)
        self.in_parent()

    def in_parent(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self.mask)


if hasattr(os, "register_at_fork"):
    _forks = _Forks()
    os.register_at_fork(
        before=_forks.before, after_in_child=_forks.in_child, after_in_parent=_forks.in_parent
    )


def _stop_at_once(*_: object) -> None:
    raise Interrupted("Stopped at once. The last checkpoint stands.")
