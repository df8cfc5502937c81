"""pmst's kernels inside PyMC's own GP classes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmst.cov as pc
from pmst._program import Program
from pmst.cov._lags import at_lags
from tests.cov.catalogue import FAMILY_NAMES, build, lags_of, matern, points, value

X3 = points(3)
Y = np.sin(np.arange(len(X3)))


def marginal(cov, X):
    pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, Y, sigma=0.5, jitter=0.0)


def latent(cov, X):
    pm.Normal("y", pm.gp.Latent(cov_func=cov).prior("f", X), 0.5, observed=Y)


def sparse(cov, X):
    gp = pm.gp.MarginalApprox(approx="FITC", cov_func=cov)
    gp.marginal_likelihood("y", X, X[4:], Y, sigma=np.float64(0.5))


def student(cov, X):
    pm.Normal("y", pm.gp.TP(scale_func=cov, nu=5.0).prior("f", X), 0.5, observed=Y)


def log_density(model):
    """The log density without a back end, so it raises where compiled code gives -inf."""
    return Program(model.value_vars, [model.logp()])


@pytest.mark.parametrize("name", FAMILY_NAMES)
def test_every_family_gives_the_right_density_in_every_gp_class(name):
    cov, formula = build(name)
    X = points(cov.input_dim)
    K, eye = formula(lags_of(X)), np.eye(len(X))
    Q = K[:, 4:] @ np.linalg.solve(K[4:, 4:] + 1e-6 * eye[4:, 4:], K[4:])
    with pm.Model():
        dense = pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, Y, sigma=0.5, jitter=0.0)
        pm.gp.MarginalApprox("FITC", cov_func=cov).marginal_likelihood(
            "s", X, X[4:], Y, sigma=np.float64(0.5)
        )
        f = pm.gp.Latent(cov_func=cov).prior("f", X, reparameterize=False, jitter=0.25)
        t = pm.gp.TP(scale_func=cov, nu=5.0).prior("t", X, reparameterize=False, jitter=0.25)
        fitc = pm.modelcontext(None).potentials[0]
    got = Program([], [pm.logp(dense, Y), pm.logp(f, Y), pm.logp(t, Y), fitc])()
    normal = stats.multivariate_normal(cov=K + 0.25 * eye).logpdf(Y)
    student_t = stats.multivariate_t(shape=K + 0.25 * eye, df=5).logpdf(Y)
    low_rank = stats.multivariate_normal(cov=Q + np.diag(np.diag(K - Q) + 0.25)).logpdf(Y)
    assert_allclose(got, [normal, normal, student_t, low_rank], rtol=1e-6)


@pytest.mark.parametrize("likelihood", [marginal, latent, sparse, student])
def test_a_random_parameter_outside_its_bounds_gives_minus_infinity(likelihood):
    with pm.Model() as model:
        time = pc.Cauchy(1, 1.0, pm.Normal("power"))
        likelihood(pc.Gneiting(pm.gp.cov.Matern12(2, pm.Normal("ls")), time, 0.5), X3)
    logp, rest = log_density(model), [np.ones(len(Y))] * (len(model.value_vars) - 2)
    assert np.isfinite(logp(2.0, 1.0, *rest)[0])
    for power, ls in [(2.01, 1.0), (-1.0, 1.0), (1.0, -1.0), (1.0, 0.0)]:
        assert logp(power, ls, *rest)[0] == -np.inf
    assert {p.name for p in model.potentials} >= {"valid_Cauchy_power", "valid_Matern12_ls"}


def test_priors_inside_the_valid_region_add_no_potential():
    with pm.Model(coords={"axis": ["x", "y"]}) as model:
        share = pm.Dirichlet("share", np.ones(3)) * pm.HalfNormal("variance")
        space = pc.Matern(
            2, pm.LogNormal("ls", dims="axis"), pm.Deterministic("nu", pt.exp(pm.Normal("z")))
        )
        time = pc.Cauchy(1, 1 / pm.Gamma("rate", 2, 2), 2 * pm.Beta("alpha", 2, 2))
        moving = pc.Lagrangian(
            pc.Gneiting(space, time, pm.Uniform("beta")), pm.Normal("v", dims="axis")
        )
        marginal(pc.IntegratedProductSum(moving, share[0], share[1], share[2]), X3)
    assert model.potentials == []


def test_each_open_bound_adds_one_potential_however_often_the_kernel_is_called():
    with pm.Model() as model:
        time = pc.Cauchy(1, 1.0, pm.Uniform("power", 0, 3))
        cov = pc.Gneiting(pc.Sech(3, 1.0, 1.0), time, pm.Uniform("beta"))
        cov(points(4)), cov(points(4), diag=True)
    assert {p.name for p in model.potentials} == {
        "valid_Cauchy_power",
        "valid_Gneiting_decay_and_beta",
    }
    assert len(model.potentials) == 2


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_default_back_end_gives_matern_its_gradient_and_nan_outside():
    nu, r = pt.dscalar(), pt.dvector()
    total = at_lags(pc.Matern(1, 1.0, nu), [r]).sum()
    compiled = pytensor.function([nu, r], [total, pt.grad(total, nu)])
    lags = np.array([0, 0.3, 2])
    slope = np.sum(matern(lags, 0.8 + 1e-5) - matern(lags, 0.8 - 1e-5)) / 2e-5
    assert_allclose(compiled(0.8, lags), [matern(lags, 0.8).sum(), slope], rtol=1e-6)
    assert np.isnan(compiled(-0.8, lags)[0])


@pytest.mark.parametrize(
    ("beta", "reference"), [(0, -47.121740), (0.61, -37.835313), (1, -34.310135)]
)
def test_irish_wind_likelihood_in_plain_pymc(shared, beta, reference):
    wind = pd.read_csv(shared / "reference/irish_velocity.csv", index_col=0, nrows=30)
    sites = pd.read_csv(shared / "reference/irish_velocity_stations.csv", index_col=0)
    xy = sites.loc[wind.columns].filter(regex="^[xy]").to_numpy()
    X = np.column_stack([np.tile(xy, (30, 1)), np.repeat(np.arange(30), 11)])
    time = pc.Cauchy(1, 0.901 ** (-1 / 1.544), 1.544)
    cov = 0.316 * pc.Gneiting(pm.gp.cov.Matern12(2, 1 / 0.00134), time, beta, nugget=0.032)
    y = wind.to_numpy().ravel()
    with pm.Model():
        rv = pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, y, sigma=0.0, jitter=0.0)
    assert_allclose(value(pm.logp(rv, y)), reference, atol=1e-4, rtol=0)
