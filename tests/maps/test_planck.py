"""`bispec planck` from end to end, on small look-alike files from a server on loopback."""

import hashlib
import http.server
import threading
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import bispec

import bispec_plugins as bp
from bispec_plugins.framework import downloads
from bispec_plugins.maps import planck

NSIDE, PIXELS = 16, 12 * 16**2
BEAM = bp.Experiment(fwhm_arcmin=200)
DEPTH = np.array([[12], [0.15], [0.15]]) * (1.5 + hp.pix2vec(NSIDE, np.arange(PIXELS))[2])


def write_look_alikes(folder, pairs):
    random = np.random.default_rng(0)

    def cmb(seed):
        return bp.simulate(lmax=47, fields="TE", seed=seed, nside=NSIDE, experiment=BEAM)

    def noise():
        return DEPTH * random.standard_normal((3, PIXELS))

    def write(file, maps, names, unit="K_CMB", nest=True):
        rows = np.atleast_2d(hp.reorder(maps, r2n=True) if nest else maps) * (1e-6 if unit else 1)
        hp.write_map(
            folder / file.name,
            list(rows),
            nest=nest,
            dtype=np.float32,
            coord="G" if nest else None,
            column_names=names,
            column_units=unit,
        )

    sky, stokes = cmb(100), ["I_STOKES", "Q_STOKES", "U_STOKES"]
    halves = [sky + 2**0.5 * noise() for _ in planck.HALVES]
    write(
        planck.SKY, np.vstack([sum(halves) / 2, np.ones((2, PIXELS))]), [*stokes, "TMASK", "PMASK"]
    )
    beam = hp.gauss_beam(np.radians(200 / 60), 60)
    columns = [
        fits.Column("INT_BEAM", "E", array=beam),
        fits.Column("POL_BEAM", "E", array=beam * (np.arange(61) > 1)),
    ]
    with fits.open(folder / planck.SKY.name, mode="append") as file:
        file.append(fits.BinTableHDU.from_columns(columns))
    missed = random.random(PIXELS) < 0.02
    for file, half in zip(planck.HALVES, halves):
        write(file, np.where(missed, 0, half) if file is planck.HALVES[0] else half, stokes)
    kept = abs(hp.pix2vec(NSIDE, np.arange(PIXELS))[2]) > 0.15
    for files, mask in ((planck.MASKS, kept), (planck.HALF_MASKS, ~missed)):
        for file, name in zip(files, ("TMASK", "PMASK")):
            write(file, 1.0 * mask, [name], None)
    names = ["INTENSITY", "Q-POLARISATION", "U-POLARISATION"]
    for seed, (signal, own) in enumerate(
        zip(*(planck.simulated(k, pairs) for k in ("cmb", "noise")))
    ):
        write(signal, cmb(seed), names, nest=False)
        write(own, noise(), names, nest=False)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve the folder "served", with ranges. Yield its address and the ranges that were asked."""
    (tmp_path / "served").mkdir()
    ranges = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            body = (tmp_path / "served" / self.path[1:]).read_bytes()[start:]
            ranges.append(start)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}", ranges
        own.shutdown()


def test_a_download_goes_on_where_it_was_cut_off(server):
    content = b"SIMPLE" + bytes(range(250))
    Path("served/a").write_bytes(content)
    Path("a.part").write_bytes(content[:100])
    downloads.fetch(f"{server[0]}/a", Path("a"), b"SIMPLE", hashlib.sha256(content).hexdigest(), "")
    assert Path("a").read_bytes() == content and server[1] == [100]


@pytest.mark.slow
def test_from_the_server_to_a_constraint(server):
    write_look_alikes(Path("served"), 24)
    command = ["planck", "files", "--mirror", server[0], "--lmax", 24, "--order", 16]
    refused = bispec(*command, status=None)
    assert "7 files of 4.0 GB" in refused.stderr and refused.returncode and not server[1]
    done = bispec(*command, "--yes")
    assert "not the files of Planck's release" in done.stderr and "-38" in done.stdout
    assert "power" not in done.stderr
    bispec(*command, "--yes", "--pairs", 24, "-o", "pairs.h5")
    own, given = (bp.constrain("local", path) for path in ("files/smica.h5", "pairs.h5"))
    assert own.sigma == pytest.approx(given.sigma, rel=0.3)
    assert abs(own.fnl - given.fnl) < 0.7 * own.sigma
