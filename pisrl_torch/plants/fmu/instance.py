"""One simulation of an FMU, from its start values on.

Each has a process of its own, and no FMU is ever reset. So nothing that an FMU keeps, leaks or
breaks outlasts its episode, and no two instances meet.
"""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any
from weakref import finalize

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.archive import Archive, Variable
from pisrl_torch.plants.fmu.timing import Stepping, stop_time

HOST = (sys.executable, "-u", "-P", str(Path(__file__).with_name("host.py")))
CAN_FORK = hasattr(os, "fork")
LAST_LINES, LAST_BYTES = 3, 600  # of what an FMU printed, for a message
Values = Mapping[Variable, Any]


class FmuFault(Exception):
    """An FMU reported an error, crashed or hung."""


class _ForkServer:
    """One for all FMUs. It ends when this process does, as its socket then closes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def fork(self, connection: socket.socket, log: IO[bytes]) -> None:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._start(log)
            socket.send_fds(self._requests, [b"."], [connection.fileno(), log.fileno()])

    def _start(self, log: IO[bytes]) -> None:
        self._requests, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [*HOST, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # threads do not survive a fork
                start_new_session=True,
            )
        finalize(self, _stop, self._requests, self._process)


def _stop(requests: socket.socket, server: "subprocess.Popen[bytes]") -> None:
    requests.close()
    with suppress(subprocess.TimeoutExpired):  # a fork of this process may hold the socket too
        server.wait(1)


_SERVER = _ForkServer()


class HostProcess:
    """It ends when its connection closes, or when a call outlasts `timeout` seconds."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self.is_sound = True  # whether every question so far was answered without a fault
        with ExitStack() as held:
            self._log = held.enter_context(tempfile.TemporaryFile("a+b"))
            self._questions, self._answers = self._connect(held)
            self.close = finalize(self, _release, held.pop_all())

    def ask(self, method: str, *arguments: Any) -> Any:
        self.is_sound = False
        try:
            self._questions.write(pickle.dumps((method, arguments, self._timeout)))
            self._questions.flush()
            problem, result = pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            problem = "its code crashed"
        if problem is not None:
            raise FmuFault(f"{problem}{self._last_words()}")
        self.is_sound = True
        return result

    def _connect(self, held: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
        if CAN_FORK:
            ours, theirs = socket.socketpair()
            with ours, theirs:
                _SERVER.fork(theirs, self._log)
                questions, answers = ours.makefile("wb"), ours.makefile("rb")
            return held.enter_context(questions), held.enter_context(answers)
        pipe = subprocess.PIPE
        process = subprocess.Popen(HOST, stdin=pipe, stdout=pipe, stderr=self._log)
        held.enter_context(process)
        held.callback(process.kill)
        assert process.stdin is not None and process.stdout is not None
        return process.stdin, process.stdout

    def _last_words(self) -> str:
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - LAST_BYTES, 0))
        lines = [line.strip() for line in self._log.read().decode(errors="replace").splitlines()]
        said = " ".join([line for line in lines if line][-LAST_LINES:])
        return f", and it last said {said!r}" if said else ""


def _release(held: ExitStack) -> None:
    with suppress(OSError):  # from flushing to a process that is gone
        held.close()


class Instance:
    def __init__(
        self, archive: Archive, start: Values, stepping: Stepping, samples: int, timeout: float
    ) -> None:
        """`samples` is how many it may be asked for, and `timeout` the seconds for each."""
        self._arrays: dict[int, list[Any]] = {}  # by value reference, as an array is set whole
        self._host = HostProcess(timeout)
        try:
            self._host.ask("load", archive.version, archive.where, os.getcwd(), dict(os.environ))
        except FmuFault as fault:
            self.close()
            raise PisrlError(
                f"{archive.name} could not be loaded: {fault}. It may need a library, a licence "
                "or the tool that made it. Provide that, or export it with all that it needs."
            ) from fault
        parameters = self._writes(it for it in start.items() if it[0].causality != "input")
        inputs = self._writes(it for it in start.items() if it[0].causality == "input")
        experiment = archive.tolerance, archive.start_time, stop_time(archive, stepping, samples)
        steps = stepping.size, stepping.count, archive.internal_step
        try:
            self._host.ask("initialize", experiment, steps, parameters, inputs)
        except FmuFault as fault:
            self.close()
            given = ", ".join(f"{it.name}={value!r}" for it, value in start.items())
            raise PisrlError(
                f"{archive.name} could not start from {given or 'its own start values'}: {fault}. "
                "Give start values and parameters that the model accepts."
            ) from fault

    def read(self, variables: Sequence[Variable]) -> list[float]:
        return _picked(variables, self._host.ask("read", _reads(variables)))

    def step(self, inputs: Values, outputs: Sequence[Variable]) -> tuple[list[float], bool]:
        """The outputs after one sample, and whether the FMU asks to end the simulation."""
        arrays, ended = self._host.ask("step", self._writes(inputs.items()), _reads(outputs))
        return _picked(outputs, arrays), ended

    def close(self) -> None:
        if self._host.is_sound:
            with suppress(FmuFault):
                self._host.ask("end")
        self._host.is_sound = False
        self._host.close()

    def _writes(self, values: Iterable[tuple[Variable, Any]]) -> list[tuple[str, int, list[Any]]]:
        writes = {}
        for variable, value in values:
            array = [None]
            if variable.size > 1:
                array = self._arrays.setdefault(variable.reference, variable.array_start())
            array[variable.position] = variable.typed(value)
            writes[variable.type, variable.reference] = array
        return [(*key, array) for key, array in writes.items()]


def _reads(variables: Sequence[Variable]) -> list[tuple[str, int, int]]:
    return [(it.type, it.reference, it.size) for it in variables]


def _picked(variables: Sequence[Variable], arrays: list[list[Any]]) -> list[float]:
    return [float(array[it.position]) for it, array in zip(variables, arrays, strict=True)]
