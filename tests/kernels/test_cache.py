"""Whatever state Numba's cache is in, the work is done and is right."""

import io
import sys

import numba
import pytest

from baseband_ipfb.kernels import cache
from baseband_ipfb.kernels.jit import jit


def double(x):
    return 2 * x


def run(x=21):
    """Call the function as a new process would, and say whether the cache served."""
    compiled = jit(double)
    assert compiled(x) == 2 * x
    return bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert (run(), run()) == (False, True)
    return tmp_path


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", ["empty", "cut", "hole"])
def test_a_damaged_cache_is_rebuilt(folder, files, damage):
    (path,) = folder.rglob(files)
    whole = path.read_bytes()
    half, hole = whole[: len(whole) // 2], bytes(len(whole) // 8)
    kept = {"empty": b"", "cut": half, "hole": half + hole + whole[len(half + hole) :]}
    path.write_bytes(kept[damage])
    assert (run(), run()) == (False, True)


def test_an_entry_for_other_arguments_is_not_used(folder):
    run(0.25)
    first, second = folder.rglob("*.nbc")
    first.replace(second)
    assert (run(0.25), run(21)) == (False, False)


def test_only_an_edit_to_what_a_module_imports_changes_its_stamp(tmp_path):
    sources = {
        "top": "from . import middle",
        "middle": "from .deep.low import (\n    x,\n)",
        "deep/low": "from ..base import y",
        "base": "",
        "other": "",
    }
    (tmp_path / "deep").mkdir()

    def stamp(edited):
        for name, text in sources.items():
            (tmp_path / f"{name}.py").write_text(text + "\n" * (name == edited))
        cache._source_stamp.cache_clear()
        return cache._source_stamp(tmp_path / "top.py")

    assert [name for name in sources if stamp(name) == stamp(None)] == ["other"]


def test_an_edit_outdates_a_kernel(monkeypatch):
    monkeypatch.setattr(cache, "_source_stamp", lambda _: b"another")
    assert (run(), run()) == (False, True)


def test_a_full_disk_is_done_without(monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache, "_source_stamp", lambda _: b"another")
    # The new index is written, and names the file that holds the outdated code.
    monkeypatch.setattr(cache.CheckedFiles, "_save_data", full)
    assert (run(), run()) == (False, False)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_terminal_is_told_once_of_compiling(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    cache._announce.cache_clear()
    run()
    assert not screen.getvalue()
    run(0.5), run(1j)
    assert screen.getvalue().count("compiling") == terminal
