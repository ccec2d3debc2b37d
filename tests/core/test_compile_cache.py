import importlib

import numba
import pytest

from pisrl_torch.core.compiling import compile_cached


@pytest.mark.parametrize("writable", [True, False])
def test_code_compiles_whether_or_not_it_can_be_cached(writable, tmp_path, monkeypatch):
    name = f"doubling_{writable}"
    (tmp_path / f"{name}.py").write_text("def double(x):\n    return 2 * x\n")
    if not writable:  # a file in a folder's place stops root too, which permissions do not
        (tmp_path / "__pycache__").touch()
        for variable in ("HOME", "XDG_CACHE_HOME"):
            monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    assert compile_cached(importlib.import_module(name).double)(21) == 42
    assert bool(list(tmp_path.rglob("*.nbi"))) == writable
