import numpy as np
import scipy

import bispec_plugins as bp
from bispec_plugins.arrays import Array
from bispec_plugins.numerics.cubes import symmetrise
from bispec_plugins.numerics.quadrature import end_taper


class RadialIntegrator:
    """The textbook integral over r on even grids: for separable shapes, T only, and low l."""

    def integrate(self, job: bp.Job) -> bp.TripleValues:
        if (
            job.triples is None
            or job.lmax > 20
            or not job.shape.is_separable
            or job.transfer.fields != "T"
        ):
            raise bp.InputError("'radial' needs triples up to l = 20, exact terms and fields='T'.")

        def task(triple: Array) -> Array:
            fine, coarse = (self.b(job, triple, reach * job.lmax) for reach in (24, 16))
            return np.array([fine, abs(fine - coarse) + job.transfer.error * abs(fine), abs(fine)])

        rows = job.runner.map("radial integrals", task, list(job.triples))
        values, errors, scales = np.transpose(rows)[..., None, None, None]
        return bp.TripleValues(job.triples, values, errors, scales)

    def b(self, job: bp.Job, triple: Array, reach: float) -> float:
        """Return b from the wavenumbers up to k r* = reach."""
        r_star = job.transfer.r_star
        k_end = min(reach / r_star, job.transfer.k_max)
        k, dk = np.linspace(k_end, 0, int(1.5 * reach), endpoint=False, retstep=True)
        r, dr = np.linspace(0, 4 * r_star, int(2 * reach), retstep=True)
        functions, core = job.shape.terms(k)
        weights = 2 / np.pi * -dk * end_taper(k / k_end) * job.transfer(triple, k)[0]
        q = [
            functions * w @ scipy.special.spherical_jn(ell, np.outer(k, r))
            for ell, w in zip(triple, weights)
        ]
        return job.amplitude * dr * np.einsum("abc,ar,br,cr,r->", symmetrise(core), *q, r**2)
