"""One gradient on the Irish wind: pmst beside LAPACK's floor and beside plain PyMC."""

import numpy as np
import pymc as pm
import pyproj
import pytensor.tensor as pt
from measure import our_gradient, pymc_gradient, typical
from scipy.linalg import lapack

import pmst


class HandWritten(pm.gp.cov.Covariance):
    """Gneiting's eq. 21, as a user would write it without pmst."""

    def __init__(self, ls_space: float, ls_time: float, power: float, beta: float) -> None:
        super().__init__(3)
        self.parameters = ls_space, ls_time, power, beta

    def full(self, X: np.ndarray, Xs: None = None) -> pt.TensorVariable:
        ls_space, ls_time, power, beta = self.parameters
        lags = X[:, None] - X
        h, u = pt.sqrt(lags[..., 0] ** 2 + lags[..., 1] ** 2), abs(lags[..., 2]) + 1e-12
        psi = 1 + (u / ls_time) ** power
        return pt.exp(-h / ls_space / psi ** (beta / 2)) / psi


def build(days: int, engine: str | None) -> pm.Model:
    wind = pmst.datasets.irish_wind().query("station != 'ROS'")
    x, y = pyproj.Proj("EPSG:29903")(wind["lon"], wind["lat"])
    X = np.column_stack([x / 1000, y / 1000, (wind["date"] - wind["date"].min()).dt.days])
    values, kept = np.sqrt(wind["speed"].to_numpy()) - 3, X[:, 2] < days
    with pm.Model() as model:
        ls_space, ls_time = pm.LogNormal("ls_space", 6, 1), pm.LogNormal("ls_time")
        power, beta, variance = pm.Uniform("power", 0, 2), pm.Uniform("beta"), pm.HalfNormal("v")
        if engine:
            space = pmst.cov.PoweredExponential(2, ls_space, 1.0)
            cov = pmst.cov.Gneiting(space, pmst.cov.Cauchy(1, ls_time, power), beta)
            gp = pmst.gp.Marginal(cov_func=variance * cov, engine=engine)
        else:
            gp = pm.gp.Marginal(cov_func=variance * HandWritten(ls_space, ls_time, power, beta))
        gp.marginal_likelihood("y", X[kept], values[kept], sigma=pm.HalfNormal("sigma", 0.2))
    return model


def main() -> None:
    steps = np.arange(2002)
    matrix = np.asfortranarray(np.exp(-abs(steps[:, None] - steps) / 500) + np.eye(2002))
    floor = typical(lambda: lapack.dpotri(lapack.dpotrf(matrix, True)[0], True, True), 9)
    print(f"n = 2,002: potrf + potri {floor * 1e3:.0f} ms")
    for label, seconds in {
        "exact engine, pmst.sample": our_gradient(build(182, "exact"), 9),
        "exact engine, pm.sample": pymc_gradient(build(182, "exact"), 9),
        "plain PyMC": pymc_gradient(build(182, None), 3),
    }.items():
        print(f"  {label}: {seconds * 1e3:.0f} ms, {seconds / floor:.2f} times the floor")
    panel, plain = our_gradient(build(6574, "panel"), 50), pymc_gradient(build(30, None), 50)
    print(
        f"panel engine, n = 72,314: {panel * 1e3:.1f} ms; plain PyMC, n = 330: {plain * 1e3:.1f} ms"
    )


if __name__ == "__main__":
    main()
