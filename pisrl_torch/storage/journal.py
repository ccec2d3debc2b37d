"""Files that only grow, and that a resumed job cuts back to where its checkpoint was made."""

import os
import zlib
from pathlib import Path

from pisrl_torch.core.disk import writing

Mark = tuple[int, int]  # the size and CRC-32 of what was written
EMPTY: Mark = (0, 0)
BLOCK = 1 << 20


class Journal:
    """It holds no file open, as a job has one for each of its runs."""

    def __init__(self, path: Path, opening: bytes, mark: Mark = EMPTY) -> None:
        """Drops all that follows `mark`. An empty file starts with `opening`."""
        self.path, self.mark = path, mark
        self._waiting = bytearray(opening if mark == EMPTY else b"")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.truncate(mark[0])

    def append(self, content: bytes) -> None:
        self._waiting += content

    def flush(self, durably: bool = False) -> None:
        size, checksum = self.mark
        with writing(self.path), self.path.open("r+b") as file:
            file.seek(size)  # over whatever a failed write has left
            file.write(self._waiting)
            file.flush()
            if durably:
                os.fsync(file.fileno())
        self.mark = size + len(self._waiting), zlib.crc32(self._waiting, checksum)
        self._waiting.clear()


def still_holds(path: Path, mark: Mark) -> bool:
    """Whether the file begins with what it held at `mark`."""
    size = checksum = 0
    try:
        with path.open("rb") as file:
            while block := file.read(min(BLOCK, mark[0] - size)):
                size, checksum = size + len(block), zlib.crc32(block, checksum)
    except OSError:
        return False
    return (size, checksum) == mark
