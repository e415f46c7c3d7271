"""Made-up files in the layout of CMB-BEST's, of any size, and what a basis misses in the CMB."""

import itertools

import h5py
import numpy as np

import bispec_plugins as bp
from bispec_plugins.constraints.modal import POWER
from bispec_plugins.primordial.bound import BoundShape

K_MIN, K_MAX, NS = 2.08759e-4, 0.208759, 0.9649


def write_modes(path, sizes, nodes=200, maps=161):
    """Write Legendre bases, given as {group: p}. 200 nodes give the real rule's 681 750 points."""
    k, random = np.linspace(K_MIN, K_MAX, nodes), np.random.default_rng(0)
    i = np.indices((nodes,) * 3, dtype=np.int16)
    slack = i.sum(axis=0) - 2 * i.max(axis=0)
    volume = np.where(slack > 0, 1, 0.5 * (slack == 0)) * 0.5 ** np.isin(i, (0, nodes - 1)).sum(0)
    kept = (i[0] >= i[1]) & (i[1] >= i[2]) & (slack >= 0)
    indices = i[:, kept]
    orders = np.array([1, 3, 6])[(np.diff(indices, axis=0) != 0).sum(axis=0)]
    with h5py.File(path, "w") as file:
        file["rule/indices"], file["rule/grid"] = indices, k[indices]
        file["rule/weights"] = volume[kept] * orders
        for name, p in sizes.items():
            polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, nodes), p - 2)
            power = K_MIN * k ** (NS - 2)
            subtracted = np.linalg.lstsq(polynomials, power)[0]
            q = np.column_stack([power - polynomials @ subtracted, polynomials])
            norms = q.std(axis=0) + abs(q.mean(axis=0))
            overlaps = _overlaps(q / norms, volume)
            group, count = file.create_group(name), len(overlaps)
            group.attrs.update(
                parameter_n_scalar=NS,
                parameter_f_sky=0.78,
                mode_k_min=K_MIN,
                mode_k_max=K_MAX,
                mode_orthogonalised=True,
                mode_normalised=True,
            )
            group["orthogonalisation_coefficients"] = subtracted
            group["mode_normalisations"] = norms
            group["precomputes/mode_bispectra_covariance"] = overlaps
            attributes = group["precomputes/mode_bispectra_covariance"].attrs
            attributes.update(tetrapyd_N_k=nodes, quadrature="rule")
            # White noise on the triangles, for which the constant shape has a sigma of about 25.
            level = 6 / 0.78 / (25 * 6.2e-15) ** 2 / volume.sum()
            group["gamma"] = level * overlaps
            noise = random.standard_normal((maps, len(indices.T)), np.float32)
            noise *= np.sqrt(6 * 0.78 * level * file["rule/weights"][:])
            group["beta_cubic"] = [_projected(q / norms, indices, row) for row in noise]
            group["beta_linear"], group["beta_LISW"] = np.zeros((maps, count)), np.zeros(count)
    return path


def _modes(p):
    return np.array(sorted(m[::-1] for m in itertools.combinations_with_replacement(range(p), 3))).T


def _contracted(cube, q):
    for _ in range(3):
        cube = np.tensordot(cube, q, (0, 0))
    return cube


def _projected(q, indices, values):
    cube = np.zeros((len(q),) * 3)
    cube[tuple(indices)] = values
    cube = _contracted(cube, q)
    return sum(cube[order] for order in itertools.permutations(_modes(q.shape[1]))) / 6


def _overlaps(q, volume):
    first, second = np.triu_indices(q.shape[1])
    pair = np.zeros((q.shape[1],) * 2, np.int16)
    pair[first, second] = pair[second, first] = range(len(first))
    cube, modes = _contracted(volume, q[:, first] * q[:, second]), _modes(q.shape[1])
    orders = itertools.permutations(modes)
    return sum(cube[tuple(pair[np.ix_(*ab)] for ab in zip(modes, own))] for own in orders) / 6


def bound_and_truth(basis, shape, **settings):
    """Return the stated bound, and the Fisher distance between a shape and its expansion."""
    model = BoundShape(bp.shape(shape), POWER)
    coefficients = basis.of(model)

    def legs(k):
        fading = np.exp(-((k / basis.k_max) ** 40))  # the integrator needs no sharp edge
        return basis.functions(np.minimum(k, 1.2 * basis.k_max)) * fading[:, None]

    def expansion(*k):
        sides = [legs(np.ravel(side)) for side in k]
        return basis.expansion(coefficients, sides).reshape(np.shape(k[0]))

    def terms(k):
        return legs(k).T, basis.core(coefficients)

    both = [model.shape, bp.Shape(expansion, terms=terms)]
    fisher = bp.forecast(both, experiment="planck", progress=False, **settings).fisher
    distance = np.sqrt(abs(fisher @ [1, -1] @ [1, -1]) / fisher[0, 0])
    return basis.shift(basis.sample(model, coefficients)), distance
