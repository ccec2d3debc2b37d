"""One simulation of an FMU, in a process of its own that runs host.py.

No FMU is ever reset, so its global state, leaks and crashes do not outlast an episode.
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
    """Forks the hosts of all FMUs. It ends with this process, when its socket closes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def fork(self, connection: socket.socket, log: IO[bytes]) -> None:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._requests, theirs = socket.socketpair()
                with theirs:
                    self._process = subprocess.Popen(
                        [*HOST, str(theirs.fileno())],
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        pass_fds=[theirs.fileno()],
                        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # a fork loses threads
                        start_new_session=True,
                    )
                finalize(self, _stop, self._requests, self._process)
            socket.send_fds(self._requests, [b"."], [connection.fileno(), log.fileno()])


def _stop(requests: socket.socket, server: "subprocess.Popen[bytes]") -> None:
    requests.close()
    with suppress(subprocess.TimeoutExpired):  # a fork of this process may hold the socket too
        server.wait(1)


_SERVER = _ForkServer()


class Instance:
    """Its process ends when the connection closes, or when a call takes over `timeout` seconds."""

    def __init__(
        self, archive: Archive, start: Values, stepping: Stepping, samples: int, timeout: float
    ) -> None:
        """`start` holds parameters and first inputs, and `samples` is the most that will follow."""
        self._arrays: dict[int, list[Any]] = {}  # by value reference, as an array is set whole
        self._timeout, self._is_healthy = timeout, True
        with ExitStack() as held:
            held.enter_context(suppress(OSError))  # from flushing to a process that is gone
            self._log = held.enter_context(tempfile.TemporaryFile("a+b"))
            self._requests, self._replies = self._connect(held)
            self._release = finalize(self, held.pop_all().close)
        try:
            self._call("load", archive.version, archive.location, os.getcwd(), dict(os.environ))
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
            self._call("initialize", experiment, steps, parameters, inputs)
        except FmuFault as fault:
            self.close()
            given = ", ".join(f"{it.name}={value!r}" for it, value in start.items())
            raise PisrlError(
                f"{archive.name} could not start from {given or 'its own start values'}: {fault}. "
                "Give start values and parameters that the model accepts."
            ) from fault

    def read(self, variables: Sequence[Variable]) -> list[float]:
        return self._call("read", [it.address for it in variables])

    def step(self, inputs: Values, outputs: Sequence[Variable]) -> tuple[list[float], bool]:
        """The outputs after one sample, and whether the FMU asks to end the simulation."""
        return self._call("step", self._writes(inputs.items()), [it.address for it in outputs])

    def close(self) -> None:
        if self._is_healthy:
            with suppress(FmuFault):
                self._call("end")
        self._is_healthy = False
        self._release()

    def _connect(self, held: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
        if CAN_FORK:
            ours, theirs = socket.socketpair()
            with ours, theirs:
                _SERVER.fork(theirs, self._log)
                return held.enter_context(ours.makefile("wb")), held.enter_context(
                    ours.makefile("rb")
                )
        pipe = subprocess.PIPE
        process = held.enter_context(
            subprocess.Popen(HOST, stdin=pipe, stdout=pipe, stderr=self._log)
        )
        held.callback(process.kill)
        assert process.stdin is not None and process.stdout is not None
        return process.stdin, process.stdout

    def _call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the host's `Simulation`."""
        self._is_healthy = False
        try:
            self._requests.write(pickle.dumps((method, arguments, self._timeout)))
            self._requests.flush()
            problem, result = pickle.load(self._replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            problem = "its code crashed"
        if problem is None:
            self._is_healthy = True
            return result
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - LAST_BYTES, 0))
        lines = [line.strip() for line in self._log.read().decode(errors="replace").splitlines()]
        printed = " ".join([line for line in lines if line][-LAST_LINES:])
        raise FmuFault(f"{problem}, and it last printed {printed!r}" if printed else problem)

    def _writes(self, values: Iterable[tuple[Variable, Any]]) -> list[tuple[str, int, list[Any]]]:
        writes = {}
        for variable, value in values:
            array = [None]
            if variable.size > 1:
                array = self._arrays.setdefault(variable.reference, variable.array_start())
            array[variable.position] = variable.typed(value)
            writes[variable.type, variable.reference] = array
        return [(*key, array) for key, array in writes.items()]
