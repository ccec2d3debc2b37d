"""The user's code by name: `module:name` or `file.py:name`."""

import difflib
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from pisrl_torch.core.user_code.blame import blame
from pisrl_torch.errors import PisrlError

ALWAYS_CODE = ("teacher", "entry_point", "reward", "file")  # a file is an FMU
CODE_KEYS = (*ALWAYS_CODE, "id", "failure")


def absolute(reference: str) -> str:
    """The same reference, in a form that does not depend on the current folder."""
    if reference.endswith(".zip") or reference.lower().endswith(".fmu"):
        return str(Path(reference).expanduser().resolve())
    source, colon, name = reference.rpartition(":")
    if not source:
        return reference
    if source.endswith(".py"):
        return f"{Path(source).expanduser().resolve()}{colon}{name}"
    local = Path.cwd().joinpath(*source.split("."))
    for file in (local / "__init__.py", local.with_name(f"{local.name}.py")):
        if file.is_file():
            return f"{file.resolve()}{colon}{name}"
    return reference


def named_code(keys: Mapping[str, Any]) -> dict[str, str]:
    """Those of the `domain.*` keys that name code, which making the domain would run."""
    named = {key: it for key in CODE_KEYS if isinstance(it := keys.get(key), str)}
    return {key: it for key, it in named.items() if key in ALWAYS_CODE or ":" in it}


def anchored(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The same `domain.*` keys, in a form that does not depend on the current folder."""
    return {**keys, **{key: absolute(it) for key, it in named_code(keys).items()}}


def load(reference: str, key: str) -> Any:
    """The object that `reference` names. `key` is the setting it came from, for messages."""
    found: Any = load_module(reference, key)
    for part in reference.rpartition(":")[2].split("."):
        if not hasattr(found, part):
            names = [name for name in dir(found) if callable(getattr(found, name, None))]
            close = difflib.get_close_matches(part, names, n=1)
            hint = f"Did you mean {close[0]}?" if close else "Check the name after the colon."
            raise PisrlError(f"{key}={reference}: nothing there is named {part!r}. {hint}")
        found = getattr(found, part)
    return found


def load_module(reference: str, key: str) -> ModuleType:
    if reference.startswith("<"):
        raise PisrlError(
            f"{key} was given in Python as an object without a name, {reference}, so it cannot be "
            f"found again. Give {key}=file.py:name, or pass the domain from Python."
        )
    source, _, name = absolute(reference).rpartition(":")
    if not source or not name:
        raise PisrlError(
            f"{key}={reference} does not name any code. Give file.py:name or module:name."
        )
    if source.endswith(".py") and not Path(source).is_file():
        raise PisrlError(f"{key}={reference}: there is no file {source}. Check the path.")
    try:
        if source.endswith(".py"):
            return _import_file(Path(source))
        return importlib.import_module(source)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{source}.".startswith(f"{error.name}."):
            raise PisrlError(
                f"{key}={reference}: there is no module {source}. Install it, or give its file "
                f"as path/to/file.py:{name}."
            ) from error
        raise blame(error, f"Importing {key}={reference}") from error


def _import_file(file: Path) -> ModuleType:
    """Import it under its normal name, so that it runs once and can import its neighbours."""
    root, parts = file.parent, [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file():
        root, parts = root.parent, [root.name, *parts]
    if str(root) not in sys.path:
        sys.path.append(str(root))
    importlib.invalidate_caches()
    top = root / parts[0] / "__init__.py" if root != file.parent else file
    if _origin(parts[0]) != top:
        # Another module has that name, so this one gets a unique one.
        parts[0] = f"user_{hashlib.sha256(bytes(top)).hexdigest()[:16]}"
        if parts[0] not in sys.modules:
            _import_as(parts[0], top)
    return importlib.import_module(".".join(parts))


def _origin(name: str) -> Path | None:
    try:
        spec = importlib.util.find_spec(name) if name.isidentifier() else None
    except ValueError:
        return None
    return Path(spec.origin).resolve() if spec and spec.origin else None


def _import_as(name: str, file: Path) -> None:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[name])
    except BaseException:
        del sys.modules[name]
        raise


def name_of(code: Any) -> str:
    """A reference to `code` for the record, or `<its type>` if no reference could find it again."""
    if isinstance(code, str | Path):
        return absolute(str(code))
    if inspect.isfunction(code) or inspect.isclass(code):
        file = getattr(sys.modules.get(code.__module__), "__file__", None)
        if file and file.endswith(".py") and "<" not in code.__qualname__:
            return f"{Path(file).resolve()}:{code.__qualname__}"
    return f"<{type(code).__name__}>"


def is_importable(reference: str) -> bool:
    """Whether another process can load what `name_of` named, without running the user's script."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    return not reference.startswith(("<", f"{Path(script).resolve()}:" if script else "<"))
