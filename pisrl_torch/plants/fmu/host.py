"""The program in which an FMU's native code runs, for one episode. It imports nothing of ours.

Started with a descriptor, it forks for each connection that it is handed there, which spares the
episodes FMPy's import. Without one, it serves a single episode on its standard streams.
"""

import os
import pickle
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import IO, Any

from fmpy import fmi1, fmi2, fmi3

Write = tuple[str, int, list[Any]]  # type, value reference, values
Read = tuple[str, int, int]  # type, value reference, count


class _Library:
    """FMPy binds every function of the standard, but FMUs leave out those that nobody calls."""

    def __init__(self, library: Any) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        def absent(*_: object) -> None:
            raise RuntimeError(f"the binary has no {name}")

        return getattr(self._library, name, absent)


class _Lenient:
    dll: Any

    def _loadFunctions(self) -> None:
        self.dll = _Library(self.dll)
        super()._loadFunctions()  # type: ignore[misc]


# FMPy tells the version from the class's name.
class FMU2(_Lenient, fmi2.FMU2Slave): ...


class FMU3(_Lenient, fmi3.FMU3Slave): ...


class Simulation:
    """Each public method is a question that `Instance` may ask."""

    def load(self, version: int, where: dict[str, str], folder: str, environment: Any) -> None:
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        self._version = version
        self._fmu: Any = (FMU2 if version == 2 else FMU3)(**where)
        self._fmu.instantiate()

    def initialize(
        self, start: float, tolerance: float | None, parameters: list[Write], inputs: list[Write]
    ) -> None:
        """There is no stop time, so that an episode may be made longer."""
        if self._version == 2:
            self._fmu.setupExperiment(tolerance, start)
        self._set(parameters)
        self._fmu.enterInitializationMode(*(tolerance, start) if self._version == 3 else ())
        self._set(inputs)
        self._fmu.exitInitializationMode()

    def step(
        self, inputs: list[Write], now: float, size: float, reads: list[Read]
    ) -> tuple[list[list[Any]], bool]:
        """What was read after the step, and whether the FMU asks to end the simulation."""
        self._set(inputs)
        try:
            answer = self._fmu.doStep(now, size)
            ended = self._version == 3 and bool(answer[1])
        except fmi1.FMICallException as error:
            ended = self._version == 2 and error.status == fmi2.fmi2Discard and self._has_ended()
            if not ended:
                raise
        return self.read(reads), ended

    def read(self, reads: list[Read]) -> list[list[Any]]:
        return [
            getattr(self._fmu, f"get{kind}")([reference], *[count] * (self._version == 3))
            for kind, reference, count in reads
        ]

    def end(self) -> None:
        """The FMU may hold a licence or a file. The library goes with the process."""
        with suppress(Exception):
            self._fmu.terminate()
        getattr(self._fmu, f"fmi{self._version}FreeInstance")(self._fmu.component)

    def _set(self, writes: list[Write]) -> None:
        for kind, reference, values in writes:
            getattr(self._fmu, f"set{kind}")([reference], values)

    def _has_ended(self) -> bool:
        with suppress(Exception):
            return bool(self._fmu.getBooleanStatus(fmi2.fmi2Terminated))
        return False


def serve(questions: IO[bytes], answers: IO[bytes]) -> None:
    """A question is (method, arguments, seconds), and its answer (problem or None, result)."""
    simulation = Simulation()
    call: tuple[float, float] | None = None  # when the running one began, and how long it may take

    def answer(problem: str | None, result: Any = None) -> None:
        answers.write(pickle.dumps((problem, result)))
        answers.flush()

    def watch() -> None:
        while (running := call) is None or time.monotonic() < sum(running):
            time.sleep(0.2)
        with suppress(OSError):
            answer(f"it gave no answer within domain.timeout={running[1]:g} seconds")
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    try:
        while True:
            method, arguments, seconds = pickle.load(questions)
            call = time.monotonic(), seconds
            try:
                problem, result = None, getattr(simulation, method)(*arguments)
            except Exception as error:
                problem, result = str(error).rstrip(".") or repr(error), None
            call = None
            answer(problem, result)
    finally:
        os._exit(0)  # some FMUs crash when their library is unloaded


def fork_for_each(requests: socket.socket) -> None:
    """Each request brings two descriptors: a connection, and a file for what the FMU prints."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that children leave no zombies
    while descriptors := socket.recv_fds(requests, 1, 2)[1]:
        connection, log = descriptors
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            requests.close()
            os.dup2(log, 1)
            os.dup2(log, 2)
            serve(os.fdopen(connection, "rb"), os.fdopen(os.dup(connection), "wb"))
        os.close(connection)
        os.close(log)


def main() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):  # the job decides when to stop
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if len(sys.argv) > 1:
        fork_for_each(socket.socket(fileno=int(sys.argv[1])))
        os._exit(0)
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    serve(questions, answers)


if __name__ == "__main__":
    main()
