"""Each import of the module below stands for a new process."""

import importlib.util
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from sitreg_monai.ops.fused import cache

SOURCE = "from sitreg_monai.ops.fused.runtime import kernel\n\n@kernel\ndef halve(x):\n    return x / 2\n"


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE)

    def imported():
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        return module.halve

    return imported


def flip_a_byte(content):
    at = content.index(b"\x7fELF") + 80 if b"\x7fELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 255]) + content[at + 1 :]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda x: x[: len(x) // 2], flip_a_byte])
def test_a_damaged_cache_is_passed_over_and_mended(fresh_kernel, tmp_path, files, damage):
    fresh_kernel()(3)
    (file,) = tmp_path.rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        halve = fresh_kernel()
        assert (halve(3), halve.stats.cache_hits.total()) == (1.5, hits)


def test_files_that_two_processes_mixed_up_are_not_run(fresh_kernel, tmp_path):
    halve = fresh_kernel()
    halve(3), halve(3j)
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    halve = fresh_kernel()
    assert (halve(3j), halve(3), halve.stats.cache_hits.total()) == (1.5j, 1.5, 0)


def test_a_full_disk_costs_only_the_cache(fresh_kernel, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert fresh_kernel()(3) == 1.5


def test_a_change_to_any_kernel_source_compiles_anew(fresh_kernel, tmp_path, monkeypatch):
    inlined = tmp_path / "fused" / "helpers.py"
    inlined.parent.mkdir()
    monkeypatch.setattr(cache, "__file__", str(inlined))
    monkeypatch.setattr(cache, "_digest_of_sources", cache._digest_of_sources.__wrapped__)
    for source, hits in (("old", 0), ("old", 1), ("new", 0)):
        inlined.write_text(source)
        halve = fresh_kernel()
        assert (halve(3), halve.stats.cache_hits.total()) == (1.5, hits)
