"""Where the cache is, and which values name a file."""

import pytest

from sim import InputError
from sim.cache import cache_folder
from sim.data import data_folder
from sim.parts.references import file_of, label_of


def test_the_cache_follows_xdg_and_then_the_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_folder("x") == tmp_path / ".cache/airsweep/x"
    monkeypatch.setenv("XDG_CACHE_HOME", "~/other")
    assert data_folder() == tmp_path / "other/airsweep/data"
    assert cache_folder("x", str(tmp_path)) == tmp_path / "airsweep/x"


def test_without_a_home_there_is_no_cache_and_data_needs_a_folder(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "~no-such-user/cache")
    assert cache_folder("x") is None
    with pytest.raises(InputError, match="--data-dir"):
        data_folder()


@pytest.mark.parametrize(
    ("key", "value", "file", "label"),
    [
        ("scheme", "a:b/my file.py:Mine", "a:b/my file.py", "my file.py:Mine"),
        ("model", "lab.nets:net", None, "lab.nets:net"),
        ("recovery", "omp", None, "omp"),
        ("dataset", "~/sets/Mine.NPZ", "~/sets/Mine.NPZ", "Mine.NPZ"),
        ("dataset", "mnist", None, "mnist"),
        ("scheme_options.table", "a/b.npz", None, "a/b.npz"),
    ],
)
def test_a_file_is_labelled_without_its_folder(key, value, file, label):
    assert (file_of(key, value), label_of(key, value)) == (file, label)
