"""The cache, with real Numba and a function that compiles quickly."""

import runpy

import numba
import pytest

from testbed.optimize.kernel.caching import compile_cached


@pytest.fixture
def compile_copy(tmp_path, monkeypatch):
    """Compile as a new process would, with the user's cache folder inside tmp_path."""
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))

    def compile_copy():
        source = runpy.run_path(str(tmp_path / "doubling.py"), run_name="builtins")["double"]
        function = compile_cached(source, numba.intp(numba.intp))
        assert function(21) == 42
        return "loaded" if function.stats.cache_hits else "compiled"

    return compile_copy


def test_the_second_start_loads_what_the_first_compiled(compile_copy):
    assert [compile_copy(), compile_copy()] == ["compiled", "loaded"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept_bytes", [0, 40])
def test_a_cache_that_was_cut_short_is_rebuilt(compile_copy, tmp_path, suffix, kept_bytes):
    compile_copy()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    assert [compile_copy(), compile_copy()] == ["compiled", "loaded"]


def test_an_install_that_cannot_be_written_to_uses_the_users_cache(compile_copy, tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in the way stops root too, which permissions would not
    assert [compile_copy(), compile_copy()] == ["compiled", "loaded"]
    assert list((tmp_path / "home").rglob("*.nbi"))


def test_with_nowhere_to_write_it_compiles_and_says_so(compile_copy, tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        assert compile_copy() == "compiled"
