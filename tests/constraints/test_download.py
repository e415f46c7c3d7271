"""The download, from a server on the loopback interface alone."""

import functools
import hashlib
import http.server
import os
import shutil
import threading

import pytest
from helpers import DATA

import bispec_plugins as bp
from bispec_plugins.constraints import download
from bispec_plugins.framework import downloads


@pytest.fixture
def requests(release, cache_folder, monkeypatch):
    """Serve the made-up release as the true one, and return the paths that were asked for."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def do_GET(self):
            if release.with_name("busy").exists():
                release.with_name("busy").unlink()
                self.send_error(503)
            else:
                super().do_GET()

    handler = functools.partial(Handler, directory=release.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv(download.VARIABLE, f"http://127.0.0.1:{server.server_port}/release.npz")
        monkeypatch.setattr(downloads, "_PAUSE_SECONDS", 0)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "SHA256", hashlib.sha256(release.read_bytes()).hexdigest())
        yield asked
        server.shutdown()


def test_it_is_fetched_once_and_again_if_damaged(requests, release, cache_folder):
    expected = bp.constrain("local", release).fnl
    assert bp.constrain("local").fnl == bp.constrain("local", "planck-pr4").fnl == expected
    assert len(requests) == 1
    next(cache_folder.rglob("*.npz")).write_text("damaged")
    assert bp.constrain("local").fnl == expected
    assert len(requests) == 2


def test_a_changed_file_is_not_kept(requests, release, cache_folder):
    release.write_bytes(release.read_bytes() + b" ")
    with pytest.raises(bp.InputError, match=r"has changed.*Binned-Bispectrum-Shape.*--data"):
        bp.constrain("local")
    assert not [path for path in cache_folder.rglob("*") if path.is_file()]


def test_a_failed_download_says_where_to_get_the_file(requests, release):
    release.unlink()
    with pytest.raises(bp.InputError, match=r"Cannot download.*Binned-Bispectrum-Shape.*--data"):
        bp.constrain("local")


def test_a_busy_server_is_asked_again(requests, release):
    release.with_name("busy").touch()
    assert bp.constrain("local").fnl == bp.constrain("local", release).fnl
    assert len(requests) == 2


def test_a_login_page_is_called_that(requests, release):
    release.write_text("<html>Please sign in</html>")
    with pytest.raises(bp.InputError, match="login page"):
        bp.constrain("local")


@pytest.mark.filterwarnings("ignore:.*published fits")
def test_the_modes_are_fetched_once(requests, release, monkeypatch):
    shutil.copy(DATA / "cmb_best_made_up.hdf5", release.with_name("modes.hdf5"))
    address = os.environ[download.VARIABLE].replace("release.npz", "modes.hdf5")
    monkeypatch.setenv(download.MODES_VARIABLE, address)
    assert bp.constrain("local", "cmb-best").fnl == bp.constrain("local", "modes.hdf5").fnl
    assert bp.constrain("local", "cmb-best").sigma > 0
    assert len(requests) == 1
