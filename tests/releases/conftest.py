"""Each test runs once for each release, as `old`, against this checkout, as `new`."""

import shutil

import pytest

from tests.releases.data_files import write_data_files
from tests.releases.releases import RELEASES
from tests.releases.trees import HERE, ROOT, Tree, unpack


def pytest_generate_tests(metafunc):
    """The tests of one module and release share their fixtures, so they go to one worker."""
    if "release" in metafunc.fixturenames:
        module = metafunc.module.__name__.rpartition(".test_")[2]
        needed = getattr(metafunc.module, "RELEASE_NEEDS", "commit")
        releases = [
            pytest.param(release, id=name, marks=pytest.mark.xdist_group(f"{module}-{name}"))
            for name, release in RELEASES.items()
            if getattr(release, needed)
        ]
        metafunc.parametrize("release", releases, scope="module")


@pytest.fixture(scope="module")
def old(release, tmp_path_factory, pytestconfig):
    source = tmp_path_factory.getbasetemp() / release.commit
    if not source.exists():
        unpack(release.commit, source)
    # A release never changes, so its kernels may be kept for the next time.
    return Tree(source, release.module, pytestconfig.cache.mkdir(f"kernels-{release.commit}"))


@pytest.fixture(scope="session")
def new(tmp_path_factory, worker_id):
    # Its kernels are compiled anew, so that not even a fault of the cache can hide a change.
    folder = tmp_path_factory.getbasetemp()
    return Tree(ROOT, "airsweep", (folder if worker_id == "master" else folder.parent) / "kernels")


@pytest.fixture(scope="module")
def study(release, tmp_path_factory):
    """A user's working folder, with sweeps, code and data."""
    folder = tmp_path_factory.mktemp(f"study-{release.commit}-")
    shutil.copytree(HERE / "study", folder, dirs_exist_ok=True)
    write_data_files(folder)
    return folder
