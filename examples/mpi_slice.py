"""A slice by the triangle method, under MPI: mpiexec -n 2 python mpi_slice.py"""

from mpi4py import MPI

import bispec_plugins as bp

backend = bp.backend("mpi", comm=MPI.COMM_WORLD)
b = bp.compute("dbi", triples=bp.slice_triples(60, step=6), integrator="adaptive", backend=backend)
b.save("slice.csv", overwrite=True)  # every rank has the result, and only rank 0 writes it
if backend.is_root:
    print(b)
