"""The numbers that set the accuracy of the separable integrator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """Unless its line derives it, each is about the cheapest value with which smooth shapes pass
    the check on b at the first try. A shape that needs more gets it from a finer `Resolution`.
    """

    safety: float = 1.5
    """The stated error over the largest change that the check finds, which sees only probes."""
    step: float = 1.3
    """The factor on knots, multipoles or terms in one refinement: it cuts a spline's error by 8."""
    radial_step: float = 1.35
    """The same for radii."""
    k_step: float = 0.88
    """k_max cannot rise, so its effect is gauged by lowering it to this share."""

    # The rules in r, k and l.
    reach: float = 60.0
    """k times the distance from the sources, beyond which the k integral cancels."""
    ringing: float = 70.0
    """k_max times the distance over which the taper at k_max rings in r."""
    late_reach: float = 500.0
    """k tau0 up to which reionization and the late ISW effect count, at any radius inside r*."""
    farthest: float = 15.0
    """The largest radius over r*. Only multipoles below about 10 reach so far."""
    finest_step: float = 2.2
    """k_max times the radial step. Three waves of k_max alias only above 2 pi / 3, and are
    tapered."""
    late_steps: int = 100
    """Radii, at least, across the late sources."""
    radii_per_efold: float = 12.0
    """Radii for each factor e in the distance from the shell."""
    k_bandwidth: float = 2.1
    """Delta_l(k) j_l(k r) oscillates as e^(i k (tau0 + r)): this over tau0, for r near r*."""
    nodes_per_efold: float = 5.0
    """Node multipoles for each factor e in l."""
    node_phase: float = 1.3
    """Radians by which a shape's wave turns from one node multipole to the next."""
    acoustic_rate: float = 0.6
    """Nodes a unit of k tau*: sound travels 0.58 tau*, so this is about one a radian."""

    # Which way is tried, and when it is given up.
    spline_misfit: float = 0.003
    """The rms error of a spline through S, relative to S, at which knots are no longer added."""
    patience: float = 0.1
    """A method whose check changes b by more than this is given up for the next."""
    patience_with_angles: float = 0.012
    """The same for a tensor spline of a shape that is smooth along rays. If it is not the scale
    that needs more knots, it is the angle, which they do not cure."""
    widenings: tuple[int, ...] = (3, 5)
    """rtol over each of these is the next that the provider is asked for."""
    useless: float = 0.1
    """A result with a larger error is refused."""
    max_rounds: int = 8
    """Each round is 1.3 times finer, so these reach beyond every limit of size."""
    least_gain: float = 0.5
    """A round that leaves more of the change than this shows a method that does not suit the
    shape."""
    nearly: float = 0.005
    """A method that has come this close suits the shape, however small rtol is."""

    # Bands of frequency.
    band_share: float = 0.055
    """The error allowed in each band, as a share of rtol."""
    band_misfit: float = 0.0015
    """The rms error of each band's spline, relative to the whole shape."""
    more_nodes_for_e: float = 1.04
    """With the nodes that just suffice for T, the mixes of T and E just miss."""
    slow_rate: float = 12.0
    """A wave that turns by nu in an e-fold of K gives b about 1 / (1 + nu / this) of a smooth
    one's."""
    last_octave: float = 30.0
    """The response ends at the frequency tau0. Except on large angles, it is this much weaker
    there."""
    smooth_density: float = 6.0
    """Knots an e-fold for the part that is smooth in ln K."""
    oversampling: int = 14
    """Samples of a profile for each radian of the fastest wave that the CMB shows. They place a
    step to a fourteenth of a multipole."""

    # Legendre moments.
    first_orders: tuple[int, ...] = (14, 16, 18, 21, 24, 27, 32)
    """The choices of the highest L at the first try. The weights of the sides alone need about
    12."""
    rough_order: int = 27
    """The series of a kink or a step gains too little from more."""
    more_knots: float = 1.2
    """Those weights turn within a factor 1.5 in k1 / k2, which takes more knots than a gentle
    shape."""
    angles_per_order: int = 5
    """Gauss points in mu. More than a smooth shape needs, so that a kink is averaged, not
    aliased."""


ACCURACY = Accuracy()
