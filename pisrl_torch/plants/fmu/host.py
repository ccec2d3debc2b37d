"""The program in which an FMU's native code runs for one episode. It imports nothing of ours.

Given a socket's descriptor, it forks for each connection that arrives there, so that FMPy is
imported only once. Without one, it serves a single episode on its standard streams.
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
Read = tuple[str, int, int, int]  # type, value reference, the array's size, position in it
ROUNDING = 1e-4  # of a time, as a share of a step
MAX_IDLE_CALLS = 100  # in a row that return early without advancing


class _Library:
    """FMPy binds every function of the standard, but FMUs leave out those that nobody calls.

    One that was compiled from its sources may put the model's identifier before each name.
    """

    def __init__(self, library: Any, identifier: str) -> None:
        self._library, self._identifier = library, identifier

    def __getattr__(self, name: str) -> Any:
        prefixed = f"{self._identifier}_{name}"

        def absent(*_: object) -> None:
            raise RuntimeError(f"the binary has neither {name} nor {prefixed}")

        return getattr(self._library, name, None) or getattr(self._library, prefixed, absent)


class _WithLibrary:
    modelIdentifier: str

    @property
    def dll(self) -> _Library:
        return self._dll

    @dll.setter
    def dll(self, library: Any) -> None:
        self._dll = _Library(library, self.modelIdentifier)


# FMPy tells the version from the class's name.
class FMU2(_WithLibrary, fmi2.FMU2Slave): ...


class FMU3(_WithLibrary, fmi3.FMU3Slave): ...


class Simulation:
    """`Instance` calls its public methods from the other process."""

    def load(self, version: int, where: dict[str, str], folder: str, environment: Any) -> None:
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        self._version = version
        self._fmu: Any = (FMU2 if version == 2 else FMU3)(**where)
        self._fmu.instantiate()

    def initialize(
        self,
        experiment: tuple[float | None, float, float],
        stepping: tuple[float, int, float | None],
        parameters: list[Write],
        inputs: list[Write],
    ) -> None:
        """`experiment` is the tolerance, the start time and the stop time.

        `stepping` is the size of a step, their number in a sample, and the FMU's internal step.
        """
        self._start, self._steps = experiment[1], 0
        self._size, self._count, self._internal_step = stepping
        if self._version == 2:
            self._fmu.setupExperiment(*experiment)
        self._set(parameters)
        self._fmu.enterInitializationMode(*experiment if self._version == 3 else ())
        self._set(inputs)
        self._fmu.exitInitializationMode()

    def step(self, inputs: list[Write], reads: list[Read]) -> tuple[list[float], bool]:
        """What was read after one sample, and whether the FMU asks to end the simulation."""
        self._set(inputs)
        advance = self._advance_2 if self._version == 2 else self._advance_3
        first, self._steps = self._steps, self._steps + self._count
        ended = any(advance(self._start + it * self._size) for it in range(first, self._steps))
        return self.read(reads), ended

    def read(self, reads: list[Read]) -> list[float]:
        return [
            float(getattr(self._fmu, f"get{kind}")([reference], *[size] * (self._version == 3))[at])
            for kind, reference, size, at in reads
        ]

    def end(self) -> None:
        """Let the FMU release a licence or a file. Its library is unloaded with the process."""
        with suppress(Exception):
            self._fmu.terminate()
        getattr(self._fmu, f"fmi{self._version}FreeInstance")(self._fmu.component)

    def _set(self, writes: list[Write]) -> None:
        for kind, reference, values in writes:
            getattr(self._fmu, f"set{kind}")([reference], values)

    def _advance_2(self, now: float) -> bool:
        """One step from `now`. Returns whether the FMU asks to end the simulation."""
        try:
            self._fmu.doStep(now, self._size)
        except fmi1.FMICallException as error:
            if error.status == fmi2.fmi2Discard:
                with suppress(Exception):
                    if self._fmu.getBooleanStatus(fmi2.fmi2Terminated):
                        return True
            raise
        return False

    def _advance_3(self, now: float) -> bool:
        """The same, with further calls for an FMU that says it has not reached the step's end."""
        end, size, idle = now + self._size, self._size, 0
        slack = ROUNDING * size
        while idle < MAX_IDLE_CALLS:
            _, ended, early, reached = self._fmu.doStep(now, size)
            if ended or (not early and (reached == 0 or reached <= now)):  # some report no time
                return bool(ended)
            if reached > end + self._size * self._count - slack:
                raise RuntimeError(f"it went on to the time {reached:g} when asked for {end:g}")
            # A solver with fixed steps may stay behind by less than one of them.
            least = 2 * slack if early else max(self._internal_step or reached - now, 2 * slack)
            if end - reached < least - slack:
                return False
            idle = 0 if reached > now else idle + 1
            now = max(now, reached)
            size = end - now
        raise RuntimeError(f"it does not get past the time {now:g}")


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """A request is (method, arguments, timeout), and its reply (problem or None, result)."""
    simulation = Simulation()
    call: tuple[float, float] | None = None  # when the running one began, and how long it may take

    def reply(problem: str | None, result: Any = None) -> None:
        replies.write(pickle.dumps((problem, result)))
        replies.flush()

    def watch() -> None:
        while (running := call) is None or time.monotonic() < sum(running):
            time.sleep(0.2)
        with suppress(OSError):
            reply(f"it gave no answer within domain.timeout={running[1]:g} seconds")
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    try:
        while True:
            method, arguments, seconds = pickle.load(requests)
            call = time.monotonic(), seconds
            try:
                problem, result = None, getattr(simulation, method)(*arguments)
            except Exception as error:
                problem, result = str(error).rstrip(".") or repr(error), None
            call = None
            reply(problem, result)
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
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    serve(requests, replies)


if __name__ == "__main__":
    main()
