"""`pm.gp.Marginal` on pmst's engines."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pmst import _memory
from pmst._compat import groups_of
from pmst._errors import DataError, FitWarning, ValidityError
from pmst._program import Program
from pmst.cov import Weighted
from pmst.data import points, warn_of_repeats
from pmst.engines import Engine, check_engine, nearby_rows
from pmst.gp._arguments import (
    given_noise,
    likelihood_values,
    new_measurement,
    noise_variance,
    one_a_point,
    vector,
)
from pmst.gp._distribution import observe
from pmst.gp._draws import Point, posterior_points
from pmst.gp._gaussian import Predictive
from pmst.gp._groups import for_power_scaling, store_by_row
from pmst.gp._joint import Joint, JointPosterior, tasks
from pmst.gp._outcomes import measured, observed
from pmst.gp._posterior import Posterior
from pmst.gp._process import Process
from pmst.gp._query import Query
from pmst.gp._request import Request
from pmst.gp._variables import at_points, function_of
from pmst.gp._withheld import log_likelihood
from pmst.likelihoods import Likelihood, Normal, link_of


class Marginal(pm.gp.Marginal):
    """A Gaussian process that is integrated out of its likelihood, on a fast engine.

    It takes the calls of `pymc.gp.Marginal`. The columns of X are space first and time last.
    Further columns, for ``Coregion``, ``Linear`` or ``ScaledCov`` weights, may stand anywhere.

    Parameters
    ----------
    mean_func, cov_func
        As in PyMC.
    engine : {"auto", "exact", "panel", "vecchia"} or an instance from `pmst.engines`
        ``"auto"`` picks one to suit the data, and logs which and why.

    Examples
    --------
    >>> with pm.Model():
    ...     space = pm.gp.cov.Matern12(2, ls=pm.LogNormal("ls_space", 6, 1))
    ...     time = pmst.cov.Cauchy(1, ls=pm.LogNormal("ls_time"), power=1.5)
    ...     cov = pmst.cov.Gneiting(space, time, beta=pm.Uniform("beta"))
    ...     gp = pmst.gp.Marginal(cov_func=cov)
    ...     gp.marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))
    ...     idata = pmst.sample()
    >>> gp.krige(idata, [[150, 200, 13]])
    """

    def __init__(
        self, *, mean_func: Any = None, cov_func: Any = None, engine: str | Engine = "auto"
    ) -> None:
        super().__init__(
            mean_func=pm.gp.mean.Zero() if mean_func is None else mean_func,
            cov_func=pm.gp.cov.Constant(0.0) if cov_func is None else cov_func,
        )
        self.engine = check_engine(engine)
        self._process: Process | None = None
        self._model: Any = None
        self._cov: Any = None
        self._weighted: Weighted | None = None
        self._name, self._has_mean = "", False

    def __add__(self, other: Any) -> "Marginal":
        total = super().__add__(other)
        total.engine = other.engine if self.engine == "auto" else self.engine
        return total

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any = None,
        jitter: float = 0.0,
        *,
        mean: Any = None,
        likelihood: Likelihood | None = None,
        **kwargs: Any,
    ) -> pt.TensorVariable:
        """Add the observed variable to the model, with the field integrated out.

        Parameters
        ----------
        name : str
            The variable's name.
        X, y : array_like or pm.Data
            The points (n × columns) and their n values.
        sigma : scalar, vector or Covariance
            The noise's standard deviation, once or for each row. Leave it out with a `likelihood`.
        jitter : float
            Added to the noise variance.
        mean : tensor, optional
            A regression mean for each row, added to `mean_func`. Any offset belongs here.
        likelihood : instance from `pmst.likelihoods`, optional
            In place of Gaussian noise, such as ``Poisson()``. The field and the mean are then on
            the scale of its link.
        **kwargs
            Passed to the distribution, such as ``dims``.
        """
        X, y = self._points(X, "X"), vector(y, "y")
        model, total = pm.modelcontext(None), self._mean(X, mean)
        cov, noise = self.cov_func, noise_variance(given_noise(sigma, jitter, likelihood))
        if noise is None:
            cov, noise = cov + sigma, pt.constant(np.float64(0))
        self._cov, self._weighted = cov, Weighted.of(cov)
        cov, inner = self._weighted or cov, self._for_engine(X)
        own = [] if likelihood is None else [(type(likelihood), likelihood_values(likelihood))]
        process = Process(
            model, cov, (inner, y, total), self.engine, noise=noise + jitter, likelihoods=own
        )
        warn_of_repeats(process.points(), process.values())
        try:
            process.kernels()(process.start).kernel.check()
        except ValidityError as error:
            message = f"Sampling would start outside the valid region. {error}"
            warnings.warn(message, FitWarning, stacklevel=2)
        self._process, self._name, self._has_mean = process, name, mean is not None
        self._model, self.X, self.y = model, X, y
        is_kernel = isinstance(sigma, pm.gp.cov.BaseCovariance)
        self.sigma = sigma if is_kernel else pm.gp.cov.WhiteNoise(pt.sqrt(noise))
        process.announce()
        return observe(name, process, **kwargs)

    def conditional(
        self,
        name: str,
        Xnew: Any,
        pred_noise: bool = False,
        given: dict[str, Any] | None = None,
        jitter: float = 0.0,
        *,
        mean: Any = None,
        **kwargs: Any,
    ) -> pt.TensorVariable:
        """Add the field at new points to the model, as `pymc.gp.Marginal.conditional` does.

        Its algebra is dense. So on an approximate engine it conditions on the rows near `Xnew`,
        which must then be fixed. `mean` is the regression mean at `Xnew`.
        """
        centre, cov = self._dense(Xnew, pred_noise, False, given, jitter, mean)
        # Rounding must not make the matrix indefinite, whatever the units.
        cov += 1e-10 * pt.diag(self.cov_func(self._points(Xnew, "Xnew"), diag=True))
        return pm.MvNormal(name, mu=centre, cov=cov, **kwargs)

    def predict(
        self,
        Xnew: Any,
        point: Point | None = None,
        diag: bool = False,
        pred_noise: bool = False,
        given: dict[str, Any] | None = None,
        jitter: float = 0.0,
        model: pm.Model | None = None,
        *,
        mean: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance (or variance, if `diag`) at one point's parameters.

        The arguments are those of `pymc.gp.Marginal.predict`, and the regression `mean` at `Xnew`.
        With a likelihood, the results are on the scale of its link.
        """
        point = point or {}
        if pred_noise:
            _require_gaussian(self._process)
        if given or jitter or (self._process and self._cov is not self.cov_func):
            model = model or pm.modelcontext(self._model)
            outputs = self._dense(Xnew, pred_noise, diag, given, jitter, mean)
            return tuple(function_of(model.basic_RVs, outputs)(point))  # type: ignore[return-value]
        query, noise = self._ask([point], Xnew, mean, None, pred_noise)
        posterior = Posterior.of(self._fitted(), [point])
        means, variances = posterior.normals(query)
        if diag:
            return means[0], variances[0] + noise[0]
        cov = JointPosterior(posterior, query, dense=True).at(0).covariance(np.eye(len(query.X)))
        return means[0], cov + np.diag(noise[0])

    def krige(
        self,
        idata: Any,
        Xnew: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        exceed: float | Sequence[float] | None = None,
        noise: bool = True,
        draws: int = 0,
        *,
        mean: Any = None,
        sigma: Any = None,
        posterior_draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
        likelihood: Likelihood | None = None,
    ) -> xr.Dataset:
        """Predict at new points, as a mixture over the posterior.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The posterior.
        Xnew : array_like
            The points.
        quantiles, exceed, noise, draws, posterior_draws, random_seed, progressbar
            As in `pmst.Fit.predict`.
        mean : tensor, optional
            The regression mean at `Xnew`, if the likelihood has one.
        sigma : scalar or vector, optional
            The noise at `Xnew`. By default it is the observations' root mean square.
        likelihood : instance from `pmst.likelihoods`, optional
            The likelihood at `Xnew`, if the observations' has trials or parameters by row. By
            default it is theirs, without any limits that differ by row.

        Returns
        -------
        xarray.Dataset
            As `pmst.Fit.predict` gives, along the dimension ``point``.
        """
        request = Request(quantiles, exceed, noise, draws, random_seed)
        if self._fitted() and self._cov is not self.cov_func:
            raise ValueError(
                "krige needs noise that is independent between rows. Add the kernel that was "
                "given as sigma to cov_func, or use conditional."
            )
        names = [rv.name for rv in self._model.free_RVs]
        chosen = posterior_points(groups_of(idata)["posterior"], posterior_draws, names)
        fitted = self._fitted().likelihoods
        if (sigma if fitted else likelihood) is not None:
            wanted = "likelihood=, and not sigma=" if fitted else "sigma=, and not likelihood="
            raise ValueError(f"Describe the new points as the observations were: with {wanted}.")
        (query, noises), of = self._ask(chosen, Xnew, mean, sigma, noise), None
        if fitted and noise:
            of = new_measurement(self._model, fitted[0], likelihood, chosen, len(query.X))
        posterior = Posterior.of(self._fitted(), chosen)
        link = link_of(fitted[0][0] if fitted else Normal)

        def summarise(rows: np.ndarray) -> np.ndarray:
            field = Predictive(*posterior.predictive(query.take(rows)), link)
            return request.stack(measured(field, noises[:, rows], of and of.take(rows)))

        def draw(joint: Joint, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            given = noises[joint.number], of and of.over(joint.number), link, rng
            return observed(joint.mean + errors, *given)

        rows, drawn = posterior.in_chunks(summarise, query.X, progressbar), None
        if draws:
            todo = tasks(range(len(posterior)), draws, request.rng)
            drawn = np.vstack([*JointPosterior(posterior, query).batches(draw, todo, progressbar)])
        return request.dataset(request.name(rows, drawn), {"point": len(query.X)})

    def compute_log_likelihood(
        self, idata: Any, *, progressbar: bool = True, joint: bool = False
    ) -> Any:
        """Add each observation's log density, given all the others, to `idata`, for ``az.loo``.

        Their sum is not the likelihood, so ``az.psense`` needs ``joint=True``.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The posterior.
        progressbar, joint
            As in `pmst.Fit.compute_log_likelihood`.

        Returns
        -------
        InferenceData or DataTree
            `idata` itself, or with `joint` a copy.
        """
        posterior = Posterior.of(self._fitted(), posterior_points(groups_of(idata)["posterior"]))
        if joint:
            return for_power_scaling(
                idata, self._model, self._name, posterior.joint_log_likelihood()
            )
        terms = log_likelihood(posterior, progressbar)
        store_by_row(idata, "log_likelihood", self._model, self._name, terms)
        return idata

    def _fitted(self) -> Process:
        if self._process is None:
            raise ValueError("This process has no data. Call marginal_likelihood first.")
        return self._process

    def _points(self, X: Any, name: str) -> pt.TensorVariable:
        if not isinstance(X, Variable):
            X = pt.constant(points(X, name))
        X = pt.cast(X[:, None] if X.ndim == 1 else X, "float64")
        wanted = getattr(self.cov_func, "input_dim", None)
        fixed = all(isinstance(v, Constant | SharedVariable) for v in graph_inputs([X]))
        if wanted and fixed and (got := Program([], [X.shape[1]])()[0]) != wanted:
            raise DataError(
                f"{name} has {got} columns, and the covariance takes {wanted}. "
                "Give the columns of space, then that of time."
            )
        return X

    def _for_engine(self, X: Any) -> Any:
        """The columns that weights depend on, then space and time."""
        return X[:, np.array(self._weighted.columns)] if self._weighted else X

    def _mean(self, X: Any, mean: Any) -> pt.TensorVariable:
        total = pt.zeros(X.shape[:1], "float64") + self.mean_func(X)
        return total if mean is None else total + one_a_point(vector(mean, "mean"), X, "mean")

    def _new_mean(self, Xnew: Any, mean: Any) -> pt.TensorVariable:
        if self._has_mean and mean is None:
            raise ValueError(
                "The likelihood has a regression mean. Pass its value at Xnew as mean=."
            )
        return self._mean(Xnew, mean)

    def _ask(
        self, chosen: list[Point], Xnew: Any, mean: Any, sigma: Any, noise: bool
    ) -> tuple[Query, np.ndarray]:
        """What is asked of the field at these draws, and the noise's variance at each."""
        process, Xnew = self._fitted(), self._points(Xnew, "Xnew")
        X = self._for_engine(points(Program([], [Xnew])()[0], "Xnew"))
        variance = process.noise.mean() if sigma is None else noise_variance(sigma)
        if variance is None:
            raise ValueError("krige takes sigma as a number, or one for each new point.")
        if sigma is not None:
            one_a_point(variance, pt.constant(X), "sigma")
        outputs = [self._new_mean(Xnew, mean), variance * float(noise)]
        offsets, noises = (
            np.broadcast_to(values.reshape(len(chosen), -1), (len(chosen), len(X)))
            for values in at_points(self._model, outputs, chosen)
        )
        process.kernels()(chosen[0]).kernel.check()
        return Query(X, np.empty((len(X), 0)), offsets), noises

    def _dense(
        self, Xnew: Any, pred_noise: bool, diag: bool, given: Any, jitter: float, mean: Any
    ) -> tuple[pt.TensorVariable, pt.TensorVariable]:
        """PyMC's symbolic conditional, on as many rows as it can bear."""
        Xnew, given = self._points(Xnew, "Xnew"), given or {}
        whole = given.get("gp", self)
        process = getattr(whole, "_process", None)
        _require_gaussian(process)
        if process is None or {"X", "y", "sigma"} <= set(given):
            parts = self._get_given_vals(given)
            centre, cov = self._build_conditional(Xnew, pred_noise, diag, *parts, jitter)
            return centre + (0 if mean is None else vector(mean, "mean")), cov
        rows: Any = slice(None)
        if not (plan := process.plan()).exact:
            if any(isinstance(v, SharedVariable) for v in graph_inputs([Xnew, process.X])):
                raise DataError(
                    f"On the {plan.engine.name} engine, conditional needs fixed points, not "
                    "pm.Data. Pass arrays, or use krige, which follows pm.Data."
                )
            targets = whole._for_engine(Program([], [Xnew])()[0])
            few = len(plan.X) <= plan.route.dense
            rows = np.arange(len(plan.X)) if few else nearby_rows(plan.X, plan.pilot, targets)
            _memory.require(
                60.0 * (len(rows) + len(targets)) ** 2,
                f"The joint conditional of {len(targets):,} points",
                "Use krige, which works in chunks.",
            )
        noise = pm.gp.cov.WhiteNoise(
            pt.sqrt(process.noise[rows] if process.noise.ndim else process.noise)
        )
        residual = (process.y - process.mean)[rows]
        parts = (whole.X[rows], residual, noise, whole._cov, pm.gp.mean.Zero())
        centre, cov = self._build_conditional(Xnew, False, diag, *parts, jitter)
        if pred_noise:
            alike = whole._cov is whole.cov_func
            new = pm.gp.cov.WhiteNoise(pt.sqrt(process.noise.mean())) if alike else whole.sigma
            cov += new(Xnew, diag=diag)
        return centre + self._new_mean(Xnew, mean) - self.mean_func(Xnew), cov


def _require_gaussian(process: Process | None) -> None:
    if process and process.likelihoods:
        name = process.likelihoods[0][0].__name__
        raise ValueError(
            f"This needs Gaussian noise, and the likelihood is {name}. Use krige, whose draws= "
            "gives joint draws."
        )
