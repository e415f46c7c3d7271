"""The shapes of tests/data/helicity*.csv, written without the package's own helpers."""

import numpy as np

import bispec_plugins as bp


def cosine(a, b, c):
    return (c * c - a * a - b * b) / (2 * a * b)


def lone(a, b, c):
    return a * a / (3 * b * c)


def local(a, b, c):
    return lone(a, b, c) + lone(b, c, a) + lone(c, a, b)


def equilateral(a, b, c):
    return (b + c - a) * (c + a - b) * (a + b - c) / (a * b * c)


def one(a, b, c):
    return np.sqrt(np.maximum((1 - cosine(a, b, c) ** 2) * (1 - cosine(a, c, b) ** 2), 0))


def three(a, b, c, s=(1, 1, 1)):
    pairs = (1 - s[0] * s[1] * cosine(a, b, c)) * (1 - s[1] * s[2] * cosine(b, c, a))
    return 8 / 27 * pairs * (1 - s[0] * s[2] * cosine(a, c, b))


def time_integral(a, b, c):
    K, P = a + b + c, a * b * c
    return (K - (a * b + b * c + c * a) / K - P / K**2) / P


def gravity(s):
    return lambda *k: (
        (s[0] * k[0] + s[1] * k[1] + s[2] * k[2]) ** 2 * three(*k, s) * time_integral(*k) / 17
    )


def both_helicities(function):
    return {("h+", "zeta", "zeta"): function, ("h-", "zeta", "zeta"): function}


SIGNS = [(1, 1, 1), (1, 1, -1), (1, -1, -1), (-1, -1, -1)]
FUNCTIONS = {
    "cdi-one": {("cdi", "zeta", "zeta"): lone},
    "cdi-two": {("zeta", "cdi", "cdi"): lambda a, b, c: lone(b, c, a) + lone(c, a, b)},
    "ndi-three": {("ndi", "ndi", "ndi"): local},
    "nvi-one": {("nvi", "zeta", "zeta"): lone},
    "cdi-peaked": {("cdi", "zeta", "zeta"): lambda a, b, c: 81 * a * a * b * c / (a + b + c) ** 4},
    "ttt-equilateral": {("h+", "h+", "h+"): lambda *k: three(*k) * equilateral(*k)},
    "tss-local": both_helicities(lambda *k: one(*k) * local(*k)),
    "stt-equilateral": {
        ("zeta", "h+", "h+"): lambda a, b, c: (1 - cosine(b, c, a)) ** 2 / 4 * equilateral(a, b, c)
    },
    "ttt-gravity": {tuple("h+" if x > 0 else "h-" for x in s): gravity(s) for s in SIGNS},
    "tss-gravity": both_helicities(lambda a, b, c: one(a, b, c) * b * c * time_integral(a, b, c)),
}
SHAPES = {name: bp.correlators(functions, name) for name, functions in FUNCTIONS.items()}
