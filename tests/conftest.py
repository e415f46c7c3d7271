import os
import shutil
import tempfile

import hypothesis
import pytest

hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # parallel workers inherit the variable
        folder = tempfile.mkdtemp(prefix="bispec-cache-")
        os.environ["BISPEC_CACHE"] = folder
        os.environ["BISPEC_PLANCK_PR4"] = f"{folder}/absent.npz"  # so none downloads
        os.environ["BISPEC_CMB_BEST"] = f"{folder}/absent.hdf5"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        if getattr(config.option, "numprocesses", None):  # the workers fill the cores
            os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cache_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("BISPEC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
