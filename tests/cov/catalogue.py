"""Every class, beside the manual's formula written in NumPy.

A case maps numbers in (0, 1], drawn by calling `p`, onto its whole valid region. It returns the
covariance, and a function that gives the formula at an array of lag vectors.
"""

import numpy as np
import pymc as pm
from scipy import special

import pmst.cov as pc
from pmst._program import Program


def value(tensor):
    return Program([], [tensor])()[0]


def lags_of(X, Xs=None):
    return X[:, None] - (X if Xs is None else Xs)[None]


def points(n_columns, seed=0, n=9):
    """Random points, among them a repeated row, a repeated site and a repeated time."""
    X = np.random.default_rng(seed).uniform(0, 2, (n, n_columns))
    X[1], X[2, :-1], X[3, -1] = X[0], X[0, :-1], X[0, -1]
    return X


def norm(lag):
    return np.linalg.norm(lag, axis=-1)


def matern(r, nu):
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


def disc_overlap(r):
    angle = 2 * np.arccos(np.minimum(r, 1))
    return (angle - np.sin(angle)) / np.pi


# Class, highest dimension, parameters from the unit interval, formula.
MARGINALS = {
    "powered": (pc.PoweredExponential, 3, lambda p: [2 * p()], lambda r, a: np.exp(-(r**a))),
    "matern": (pc.Matern, 3, lambda p: [6 * p()], matern),
    "cauchy": (pc.Cauchy, 3, lambda p: [2 * p(), 3 * p()], lambda r, a, b: (1 + r**a) ** -b),
    "sech": (pc.Sech, 3, lambda p: [4 * p()], lambda r, nu: np.cosh(r) ** -nu),
    "logarithmic": (
        pc.Logarithmic,
        3,
        lambda p: [2 * p(), 1 + 5 * p()],
        lambda r, a, b: np.log(b) / np.log(b + r**a),
    ),
    "rational": (
        pc.Rational,
        3,
        lambda p: [2 * p(), p()],
        lambda r, a, f: f * (1 + r**a) / (f + r**a),
    ),
    "spherical": (pc.Spherical, 3, lambda p: [], lambda r: (r < 1) * (1 - 1.5 * r + 0.5 * r**3)),
    "circular": (pc.Circular, 2, lambda p: [], disc_overlap),
    "triangular": (pc.Triangular, 1, lambda p: [], lambda r: (r < 1) * (1 - r)),
    "sinc": (pc.Sinc, 3, lambda p: [], lambda r: np.sinc(r / np.pi)),
}
KERNELS = MARGINALS | {
    "expquad": (pm.gp.cov.ExpQuad, 3, lambda p: [], lambda r: np.exp(-(r**2) / 2)),
    "matern32": (pm.gp.cov.Matern32, 3, lambda p: [], lambda r: matern(r, 1.5)),
}


def marginal(name, d, p, per_axis=False):
    cls, _, draw, formula = KERNELS[name]
    ls, args = [3 * p() for _ in range(d)] if per_axis else 3 * p(), draw(p)
    return cls(d, ls, *args), lambda lag: formula(norm(lag / np.array(ls)), *args)


def damped_cosine(d, p):
    ls, period = 3 * p(), 2 * p()
    return pc.DampedCosine(
        d, ls, period
    ), lambda lag: np.exp(-norm(lag) / ls) * np.cos(2 * np.pi * norm(lag) / period)


def nugget(d, p):
    variance = p()
    return variance * pc.Nugget(d), lambda lag: variance * (norm(lag) == 0)


def pair(d, p):
    (space, cs), (time, ct) = marginal("spherical", d, p), marginal("cauchy", 1, p)
    return space, time, lambda lag: cs(lag[..., :-1]), lambda lag: ct(lag[..., -1:])


def separable(d, p):
    space, time, cs, ct = pair(d, p)
    return pc.Separable(space, time), lambda lag: cs(lag) * ct(lag)


def product_sum(d, p):
    (space, time, cs, ct), k = pair(d, p), [p(), 1 - p(), 1 - p()]
    return pc.ProductSum(
        space, time, *k
    ), lambda lag: k[0] * cs(lag) * ct(lag) + k[1] * cs(lag) + k[2] * ct(lag)


def from_sills(d, p):
    (space, time, cs, ct), s = pair(d, p), 3 * p()
    t, k = s * p(), p() / s

    def formula(lag):
        gs, gt = s * (1 - cs(lag)), t * (1 - ct(lag))
        return s + t - k * s * t - (gs + gt - k * gs * gt)

    return pc.ProductSum.from_sills(space, time, s, t, k), formula


def power_mixture(d, p):
    (space, time, cs, ct), w = pair(d, p), [[p(), 0, 1 - p()], [1 - p(), p(), 1]]
    return pc.PowerMixture(space, time, w), lambda lag: sum(
        w[i][j] * cs(lag) ** i * ct(lag) ** j for i in range(2) for j in range(3)
    )


def metric(d, p):
    (joint, cj), speed = marginal("matern", d + 1, p), 3 * p()
    return pc.Metric(joint, speed), lambda lag: cj(
        np.hypot(norm(lag[..., :-1]), speed * lag[..., -1])[..., None]
    )


def sum_metric(d, p):
    (space, time, cs, ct), (joint, cj), a = pair(d, p), metric(d, p), p()
    return pc.SumMetric(
        a * space, time, joint.joint, joint.speed
    ), lambda lag: a * cs(lag) + ct(lag) + cj(lag)


def gneiting(phi, psi, dilate="space", rotate=False):
    def case(d, p):
        d_phi, d_psi = (d, 1) if dilate == "space" else (1, d)
        first, c_phi = anisotropic(d, p) if rotate else marginal(phi, d_phi, p)
        if psi == "cauchy":
            beta, ls, power = p(), 3 * p(), 2 * p()
            decay = beta * d_phi / 2 + (1 - p())
            second = pc.Cauchy(d_psi, ls, power, decay)
        else:
            (second, c_psi), decay, beta = marginal(psi, d_psi, p), 1, p() * min(1, 2 / d_phi)
        nugget, order = 1 - p(), 1 if dilate == "space" else -1

        def formula(lag):
            h, u = (lag[..., :-1], lag[..., -1:])[::order]
            big_psi = 1 + (norm(u) / ls) ** power if psi == "cauchy" else 1 / c_psi(u)
            shared = c_phi(h / big_psi[..., None] ** (beta / 2))
            return big_psi**-decay * ((1 - nugget) * shared + nugget * (norm(h) == 0))

        return pc.Gneiting(*(first, second)[::order], beta, nugget, dilate=dilate), formula

    return case


def cressie_huang(d, p):
    a, b, power = 3 * p(), 3 * p(), 2 * p()

    def formula(lag):
        A = 1 + abs(lag[..., -1] / b) ** power
        return A**-d * (1 + (norm(lag[..., :-1]) / a) ** 2 / A**2) ** (-(d + 1) / 2)

    return pc.CressieHuang(d + 1, a, b, power), formula


def power_sum(p):
    a, b, s, t = args = 3 * p(), 3 * p(), 2 * p(), 2 * p()
    return args, lambda lag: 1 + (norm(lag[..., :-1]) / a) ** s + abs(lag[..., -1] / b) ** t


def gamma_mixture(d, p):
    (args, B), shape = power_sum(p), 4 * p()
    return pc.GammaMixture(d + 1, *args, shape), lambda lag: B(lag) ** -shape


def half_normal_mixture(d, p):
    (args, B), a, b = power_sum(p), 20 * p(), 20 * p()

    def formula(lag):
        rough = norm(lag[..., :-1]) / a + abs(lag[..., -1]) / b
        return B(lag) ** -0.5 * np.exp(-2 * np.sqrt(B(lag) * rough))

    return pc.HalfNormalMixture(d + 1, *args, a, b), formula


def integrated(d, p):
    (joint, F), k, time = cressie_huang(d, p), [p(), 1 - p(), 1 - p()], np.eye(d + 1)[-1]
    return pc.IntegratedProductSum(
        joint, *k
    ), lambda lag: k[0] * F(lag) + k[1] * F(lag * (1 - time)) + k[2] * F(lag * time)


def mixture(d, p):
    a, w = [3 * p(), 3 * p()], [p(), 1 - p()]
    cov = pc.Mixture(lambda ls: pc.Separable(pc.Sinc(d, ls), pm.gp.cov.Matern12(1, ls)), a, w)
    return cov, lambda lag: sum(
        wi * np.sinc(norm(lag[..., :-1]) / ai / np.pi) * np.exp(-abs(lag[..., -1]) / ai)
        for ai, wi in zip(a, w, strict=True)
    )


def moved(lag, v):
    return lag - lag[..., -1:] * np.array([*v, 0])


def frozen(d, p):
    (cov, c), v = marginal("powered", d, p), [4 * p() - 2 for _ in range(d)]
    return pc.Lagrangian(cov, v), lambda lag: c(moved(lag, v)[..., :-1])


def lagrangian(d, p):
    (cov, c), w = gneiting("matern32", "cauchy")(d, p), p()
    v = [[4 * p() - 2 + 0.1 * i for _ in range(d)] for i in (0.3, 0.7)]
    return pc.Lagrangian(
        cov, v, [w, 1 - w]
    ), lambda lag: w * c(moved(lag, v[0])) + (1 - w) * c(moved(lag, v[1]))


def anisotropic(d, p):
    (cov, c), angle, ratio = marginal("cauchy", d, p), 7 * p(), 2 * p()

    def formula(lag):
        turned = (lag[..., 0] + 1j * lag[..., 1]) * np.exp(-1j * angle)
        return c(np.dstack([turned.real, turned.imag / ratio, lag[..., 2:]]))

    return pc.Anisotropic(cov, angle, ratio), formula


def sheared(d, p):
    cov, c = marginal("spherical", 3, p)
    matrix = [[1 + p(), p(), 0], [0, 1, -p()], [p() / 2, 0, 2]]
    return pc.Anisotropic(cov, matrix=matrix), lambda lag: c(lag @ np.array(matrix).T)


ANY = (1, 2, 3)
FAMILIES = [
    separable,
    product_sum,
    from_sills,
    power_mixture,
    metric,
    sum_metric,
    cressie_huang,
    gamma_mixture,
    half_normal_mixture,
    integrated,
    mixture,
    frozen,
    lagrangian,
]
# Name: (case, the space dimensions that it is valid in).
CASES = {
    **{
        name: (lambda d, p, name=name: marginal(name, d, p), ANY[: spec[1]])
        for name, spec in MARGINALS.items()
    },
    "per_axis": (lambda d, p: marginal("powered", d, p, per_axis=True), ANY),
    "damped_cosine": (damped_cosine, (1,)),
    "nugget": (nugget, ANY),
    "anisotropic": (anisotropic, (2, 3)),
    "sheared": (sheared, (3,)),
    **{case.__name__: (case, ANY) for case in FAMILIES},
    **{
        f"gneiting_{phi}_{psi}": (gneiting(phi, psi), ANY)
        for phi in ("powered", "matern", "cauchy", "sech")
        for psi in ("cauchy", "logarithmic", "rational")
    },
    "gneiting_pymc": (gneiting("expquad", "cauchy"), ANY),
    "gneiting_swapped": (gneiting("powered", "cauchy", dilate="time"), ANY),
    "gneiting_rotated": (gneiting(None, "cauchy", rotate=True), (2, 3)),
}


FAMILY_NAMES = [*(case.__name__ for case in FAMILIES), "gneiting_rotated"]
# Of Gneiting's twelve pairs, these four hold each φ and each ψ.
PAIRS = ["powered_cauchy", "matern_logarithmic", "cauchy_rational", "sech_cauchy"]
DISTINCT = [
    name for name in CASES if name.count("_") < 2 or name.removeprefix("gneiting_") in PAIRS
] + ["half_normal_mixture"]


def build(name, d=None, seed=1):
    """Build a case from numbers, by default in the plane if it is valid there."""
    case, dims = CASES[name]
    rng = np.random.default_rng(seed)
    return case(d or (2 if 2 in dims else dims[0]), lambda: rng.uniform(0.2, 0.9))
