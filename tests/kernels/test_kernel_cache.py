"""A cache of compiled kernels that cannot be used costs a compilation, and nothing else."""

import errno
import runpy

import pytest
from numba.core import caching, config

SOURCE = "from lyapdist.kernels.lanes import kernel\n@kernel\ndef twice(x): return 2 * x\n"


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "toy.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "toy.py"), run_name="math")["twice"]


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_the_cache_is_used_and_may_be_damaged(compile_anew, tmp_path):
    first, second = compile_anew(), compile_anew()
    assert first(2) == second(2) == 4 and second.stats.cache_hits
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:30])
    assert compile_anew()(3) == 6


@pytest.mark.parametrize(
    "step", [(caching._CacheLocator, "ensure_cache_path"), (caching.IndexDataCacheFile, "save")]
)
def test_an_unwritable_or_full_folder(compile_anew, monkeypatch, step):
    monkeypatch.setattr(*step, refuse)
    assert compile_anew()(3) == 6


def test_each_kind_of_processor_has_its_own_files(compile_anew, tmp_path, monkeypatch):
    from numba.core.codegen import CPUCodegen

    compile_anew()(2)
    monkeypatch.setattr(CPUCodegen, "magic_tuple", lambda _: ("another processor",))
    compile_anew()(2)
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_a_kernel_is_compiled_again_once_the_code_that_it_may_inline_changes(
    compile_anew, tmp_path, monkeypatch
):
    from lyapdist.kernels import lanes

    monkeypatch.setattr(lanes, "__file__", str(tmp_path / "package" / "lanes.py"))
    monkeypatch.setattr(lanes, "_sources_digest", lanes._sources_digest.__wrapped__)
    (tmp_path / "package").mkdir()
    hits = []
    for width in (8, 8, 4):
        (tmp_path / "package" / "lanes.py").write_text(f"WIDTH = {width}")
        twice = compile_anew()
        twice(2)
        hits.append(bool(twice.stats.cache_hits))
    assert hits == [False, True, False]
