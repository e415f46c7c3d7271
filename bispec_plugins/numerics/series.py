"""The series for an integral of three Bessel functions, from the paper's appendix."""

import itertools
import math

from bispec_plugins.errors import InputError

LARGEST_MULTIPOLE = 200


def three_bessel_series(
    triple: tuple[int, int, int], a: float, b: float, c: float, n: int
) -> float:
    """Return int_0^inf x^n j_l1(a x) j_l2(b x) j_l3(c x) dx for n = 2 or -1, in exact arithmetic.

    Each j_l is a finite sum of e^(+-ix) / x^(m+1). With M = m1 + m2 + m3 + 2 - n, the finite part
    of int e^(i w x) / x^(M+1) dx is (i w)^M / M! (H_M - ln|w| + i pi sign(w) / 2). The terms
    cancel by many digits, so the precision follows their size. On an edge of the triangle n = 2
    gives half the value just inside. This is a reference, slow and limited to l <= 200.
    """
    import mpmath

    if n not in (2, -1):
        raise InputError(f"The series is for n = 2 or n = -1, not {n}.")
    if not all(0 <= ell <= LARGEST_MULTIPOLE for ell in triple) or min(a, b, c) <= 0:
        raise InputError(f"The series needs positive sides and 0 <= l <= {LARGEST_MULTIPOLE}.")
    total_l = sum(triple)
    if n == -1 and total_l == 0:
        raise InputError("The integral diverges for n = -1 when all three multipoles are zero.")
    lost = (total_l + 3) * (1.5 + math.log10((a + b + c) / min(a, b, c)))
    with mpmath.workdps(40 + int(lost)):
        sides = [mpmath.mpf(side) for side in (a, b, c)]
        total = mpmath.mpc(0)
        for s2, s3 in itertools.product((1, -1), repeat=2):  # the other four are conjugates
            signs = (1, s2, s3)
            w = sum(sign * side for sign, side in zip(signs, sides))
            powers = [mpmath.mpc(1)]
            for ell, side, sign in zip(triple, sides, signs):
                factor = [
                    math.perm(ell + m, 2 * m)
                    // math.factorial(m)
                    * mpmath.mpc(0, -sign) ** ((ell - m + 1) % 4)
                    / (2 * side) ** (m + 1)
                    for m in range(ell + 1)
                ]
                product = [mpmath.mpc(0)] * (len(powers) + ell)
                for (i, x), (j, y) in itertools.product(enumerate(powers), enumerate(factor)):
                    product[i + j] += x * y
                powers = product
            if w == 0:
                if n == 2 and total_l % 2:
                    raise InputError("For an odd sum of multipoles, n = 2 diverges on an edge.")
                continue
            rest = mpmath.mpc(-mpmath.log(abs(w)), mpmath.pi / 2 * mpmath.sign(w))
            for order, coefficient in enumerate(powers, start=2 - n):
                finite_part = (
                    (1j * w) ** order / mpmath.factorial(order) * (mpmath.harmonic(order) + rest)
                )
                total += coefficient * finite_part
        return float(2 * total.real)
