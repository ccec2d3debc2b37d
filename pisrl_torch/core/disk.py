"""Atomic writes and versioned JSON files. Nothing here imports torch."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pisrl_torch.errors import PisrlError

MALFORMED = (OSError, AttributeError, LookupError, TypeError, ValueError)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a full disk or a forbidden folder into a message."""
    try:
        yield
    except OSError as error:
        raise PisrlError(
            f"Could not write {path}: {error.strerror}. Free some space or choose another folder; "
            "what was saved earlier is unharmed."
        ) from error


def write_atomically(path: Path, content: bytes, backup: Path | None = None) -> None:
    """After any failure or kill, `path` holds either all of its old content or all of the new.

    With `backup`, the old content moves there, and a kill may leave only that.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if backup is not None and path.exists():
                path.replace(backup)
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def stamp(kind: str, version: int) -> dict[str, Any]:
    """The keys that open every stored file."""
    return {"format": f"pisrl_torch.{kind}", "version": version}


def damaged(path: Path, kind: str) -> PisrlError:
    return PisrlError(
        f"{path} is damaged, or is not a pisrl_torch {kind} file. Check the path, or copy it again."
    )


@contextmanager
def reading(path: Path, kind: str, *more_errors: type[Exception]) -> Iterator[None]:
    """Turns whatever a missing or malformed file leads to into a message."""
    malformed: tuple[type[Exception], ...] = (*MALFORMED, *more_errors)
    try:
        if not path.is_file():
            raise PisrlError(f"There is no {kind} file at {path}. Check the path.")
        yield
    except PermissionError as error:
        raise PisrlError(f"{path} may not be read. Check its permissions.") from error
    except malformed as error:
        raise damaged(path, kind) from error


def check_stamp(path: Path, content: dict[str, Any], kind: str, newest: int) -> None:
    found, version = content["format"], int(content["version"])
    if found != f"pisrl_torch.{kind}":
        raise PisrlError(f"{path} holds a {found}, but a {kind} is needed. Check the path.")
    if version > newest:
        raise PisrlError(
            f"{path} has format version {version}, and this pisrl_torch reads up to {newest}. "
            "Upgrade pisrl_torch."
        )


def write_json(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    text = json.dumps(stamp(kind, version) | content, indent=2)
    write_atomically(path, f"{text}\n".encode())


def read_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """The content of a `kind` file of a version up to `newest`, without its stamp."""
    with reading(path, kind):
        content = json.loads(path.read_bytes())
        check_stamp(path, content, kind, newest)
    return {key: value for key, value in content.items() if key not in stamp(kind, newest)}
