"""Draw every covariance in pmst.cov. Usage: python examples/gallery.py [output.png]."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytensor
from scipy.special import roots_laguerre

import pmst.cov as pc

MARGINALS = {
    "For Gneiting's space": {
        "PoweredExponential": pc.PoweredExponential(1, 1, power=1),
        "Matern": pc.Matern(1, 1, nu=1.2),
        "Sech": pc.Sech(1, 1, nu=1),
    },
    "For Gneiting's time": {
        "Cauchy": pc.Cauchy(1, 1, power=1.5),
        "Logarithmic": pc.Logarithmic(1, 1, power=1.5, base=2),
        "Rational": pc.Rational(1, 1, power=1.5, floor=0.5),
    },
    "Finite range (ls = 3)": {
        "Spherical": pc.Spherical(1, 3),
        "Circular": pc.Circular(1, 3),
        "Triangular": pc.Triangular(1, 3),
    },
    "Hole effects, nugget": {
        "DampedCosine": pc.DampedCosine(1, 1.5, period=2),
        "Sinc": pc.Sinc(1, 0.4),
        "Nugget": pc.Nugget(1),
    },
}

space, time = pc.PoweredExponential(1, 1, power=1), pc.Cauchy(1, 1, power=1.5, decay=0.5)
joint = pc.PoweredExponential(2, 2, power=1)
gamma = pc.GammaMixture(2, 1, 1, power_space=1, power_time=1, shape=1)
FAMILIES = {
    "Separable": pc.Separable(space, time),
    "ProductSum": pc.ProductSum(space, time, 0.5, 0.2, 0.3),
    "PowerMixture": pc.PowerMixture(space, time, [[0, 0, 0.3], [0, 0.3, 0], [0, 0.4, 0]]),
    "Metric": pc.Metric(joint, speed=1.5),
    "SumMetric": pc.SumMetric(0.2 * space, 0.2 * time, 0.6 * joint, speed=1.5),
    "Gneiting, beta 1": pc.Gneiting(space, time, beta=1),
    'Gneiting, dilate="time"': pc.Gneiting(time, space, beta=1, dilate="time"),
    "CressieHuang": pc.CressieHuang(2, 1, 1.5),
    "GammaMixture": gamma,
    "HalfNormalMixture": pc.HalfNormalMixture(2, 2, 2, 2, 2, rough_space=20, rough_time=20),
    "IntegratedProductSum": pc.IntegratedProductSum(gamma, 0.5, 0.2, 0.3),
    "Mixture": pc.Mixture(
        lambda a: pc.Separable(pc.Triangular(1, 2 / a), pc.Triangular(1, 2 / a)),
        *roots_laguerre(12),
    ),
    "Lagrangian, frozen": pc.Lagrangian(space, velocity=[0.6]),
    "Lagrangian, of Gneiting": pc.Lagrangian(pc.Gneiting(space, time, 1), velocity=[0.6]),
    "Lagrangian, two velocities": pc.Lagrangian(space, [[1.0], [-0.3]], weights=[0.6, 0.4]),
    "Anisotropic": pc.Anisotropic(joint, angle=np.pi / 6, ratio=0.4),
}


def from_origin(cov: pc.Stationary, *coordinates: np.ndarray) -> np.ndarray:
    lags = np.column_stack([axis.ravel() for axis in coordinates])
    return cov(lags, np.zeros_like(lags[:1])).eval().reshape(coordinates[0].shape)


def main(path: Path) -> None:
    figure, axes = plt.subplots(5, 4, figsize=(12, 13), layout="constrained")
    distance = np.linspace(0, 4, 400)
    for ax, (title, kernels) in zip(axes[0], MARGINALS.items(), strict=True):
        for label, cov in kernels.items():
            ax.plot(distance, from_origin(cov, distance), label=label)
        ax.set(title=title, xlabel="distance", ylim=(-0.55, 1.6))
        ax.legend(fontsize=8, frameon=False, loc="upper right")
    axes[0, 0].set_ylabel("correlation")
    figure.suptitle("Correlation against distance and time lag, both in arbitrary units")
    h, u = np.meshgrid(*[np.linspace(-4, 4, 161)] * 2)
    for ax, (title, cov) in zip(axes[1:].flat, FAMILIES.items(), strict=True):
        levels = np.linspace(0, 1, 11)
        filled = ax.contourf(h, u, from_origin(cov, h, u).clip(0, 1), levels)
        labels = ("lag in x", "lag in y") if title == "Anisotropic" else ("space lag", "time lag")
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1])
    figure.colorbar(filled, ax=axes[1:], label="correlation", shrink=0.4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")


if __name__ == "__main__":
    # Each graph runs once, so compiling it would not pay.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        main(Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures/gallery.png"))
