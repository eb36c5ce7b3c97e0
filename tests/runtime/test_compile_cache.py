"""Whatever happens to the cache of compiled code, a function gives its result."""

import errno
import os

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from ppl_pos.runtime.jit import CompileCache, entry_point


def as_in_a_new_process():
    def doubled(number):
        return 2 * number

    return entry_point(doubled)


def is_loaded(number):
    function = as_in_a_new_process()
    assert function(number) == 2 * number
    return bool(function.stats.cache_hits)


@pytest.fixture(autouse=True)
def filled_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(CompileCache, "_has_warned", False)
    assert not is_loaded(4)


def in_machine_code(data):
    """The pickle around it stays sound."""
    start = data.find(b"\x7fELF") + 1 or len(data) // 4
    return data[:start] + b"\xcc" * 200 + data[start + 200 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[::-1]),
        ("nbc", lambda data: data[:999]),
        ("nbc", in_machine_code),
    ],
)
def test_damaged_code_is_compiled_again_and_kept(suffix, damage, tmp_path):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded(4), is_loaded(4)] == [False, True]


def test_a_full_cache_is_named_and_leaves_no_wrong_code(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    next(tmp_path.rglob("*.nbi")).unlink()  # so the code for integers has the next file's name
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    with pytest.warns(UserWarning, match="No space left") as given:
        assert [is_loaded(0.25), is_loaded(0.25)] == [False, False]
    assert len(given) == 1 and str(tmp_path) in str(given[0].message)
