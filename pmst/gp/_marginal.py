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

from pmst._compat import groups_of
from pmst._errors import DataError, FitWarning
from pmst._program import Program
from pmst.data import Transform
from pmst.engines import _auto
from pmst.engines._contract import Engine
from pmst.engines._vecchia.sets import nearby_rows
from pmst.gp._draws import posterior_points
from pmst.gp._field import Field, in_chunks, pointwise_log_likelihood
from pmst.gp._likelihood import finite, points
from pmst.gp._mixture import Mixture, Request
from pmst.gp._observed import attach, store_log_likelihood
from pmst.gp._process import Function, Point, Process


class Marginal(pm.gp.Marginal):
    """A Gaussian process with Gaussian noise, on a fast engine.

    It takes the calls of `pymc.gp.Marginal`. The columns of X are space first and time last.

    Parameters
    ----------
    mean_func, cov_func
        As in PyMC.
    engine : {"auto", "exact", "panel", "vecchia"} or an instance from `pmst.engines`
        ``"auto"`` picks one to suit the data, and logs which and why.
    """

    def __init__(
        self, *, mean_func: Any = None, cov_func: Any = None, engine: str | Engine = "auto"
    ) -> None:
        super().__init__(
            mean_func=pm.gp.mean.Zero() if mean_func is None else mean_func,
            cov_func=pm.gp.cov.Constant(0.0) if cov_func is None else cov_func,
        )
        self.engine = engine if engine == "auto" else _auto.parse(engine)
        self._process: Process | None = None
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
        sigma: Any,
        jitter: float = 0.0,
        *,
        mean: Any = None,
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
            The noise's standard deviation, once or for each row.
        jitter : float
            Added to the noise variance.
        mean : tensor, optional
            A regression mean for each row, added to `mean_func`.
        **kwargs
            Passed to the distribution, such as ``dims``.
        """
        X, y = self._points(X, "X"), _vector(y, "y")
        cov, noise = self.cov_func, _noise_variance(sigma)
        if noise is None:
            cov, noise = cov + sigma, pt.constant(np.float64(0))
        total = self._mean(X, mean)
        process = Process(pm.modelcontext(None), cov, (X, y, noise + jitter, total), self.engine)
        process.residuals()
        if process.invalid:
            message = f"Sampling would start outside the valid region. {process.invalid}"
            warnings.warn(message, FitWarning, stacklevel=2)
        self._process, self._name, self._has_mean = process, name, mean is not None
        self.X, self.y = X, y
        is_kernel = isinstance(sigma, pm.gp.cov.BaseCovariance)
        self.sigma = sigma if is_kernel else pm.gp.cov.WhiteNoise(pt.sqrt(noise))
        process.announce()
        return attach(name, process, **kwargs)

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
        """
        point = point or {}
        if given or jitter or (self._process and self._process.cov is not self.cov_func):
            model = model or (self._process.model if self._process else pm.modelcontext(None))
            outputs = self._dense(Xnew, pred_noise, diag, given, jitter, mean)
            return tuple(Function(model, outputs)(point))  # type: ignore[return-value]
        X, field, offsets, noises = self._targets([point], Xnew, mean, None, pred_noise)
        if diag:
            centre, variance = field.marginals(X)
            return centre[0] + offsets[0], variance[0] + noises[0]
        joint = field.joint(X)(0)
        return joint.mean + offsets[0], joint.covariance(np.eye(len(X))) + np.diag(noises[0])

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

        Returns
        -------
        xarray.Dataset
            As `pmst.Fit.predict` gives, along the dimension ``point``.
        """
        request = Request.of(quantiles, exceed, draws)
        if self._fitted().cov is not self.cov_func:
            raise ValueError(
                "krige needs noise that is independent between rows. Add the kernel that was "
                "given as sigma to cov_func, or use conditional."
            )
        names = [rv.name for rv in self._fitted().model.free_RVs]
        chosen = posterior_points(groups_of(idata)["posterior"], posterior_draws, names)
        X, field, offsets, noises = self._targets(chosen, Xnew, mean, sigma, noise)

        def summarise(rows: np.ndarray) -> np.ndarray:
            means, variances = field.marginals(X[rows])
            mixture = Mixture(means + offsets[:, rows], variances + noises[:, rows], Transform())
            return request.stack(mixture)

        def finish(i: int, fields: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            return rng.normal(fields + offsets[i], np.sqrt(noises[i]))

        results = request.name(in_chunks(summarise, X[:, -1].argsort(), field.chunk, progressbar))
        if draws:
            rng = np.random.default_rng(random_seed)
            results["draws"] = (("draw",), field.sample(X, None, draws, rng, finish))
        variables = {name: ((*dims, "point"), array) for name, (dims, array) in results.items()}
        return xr.Dataset(variables, request.coords)

    def compute_log_likelihood(self, idata: Any, *, progressbar: bool = True) -> Any:
        """Add each observation's log density, given all the others, to `idata`, for ``az.loo``.

        Returns
        -------
        InferenceData or DataTree
            `idata` itself.
        """
        process, posterior = self._fitted(), groups_of(idata)["posterior"]
        kernels, residuals = process.kernels(), process.residuals()
        chosen = posterior_points(posterior)
        terms = pointwise_log_likelihood(
            process.plan(),
            lambda i: (kernels(chosen[i]), residuals(chosen[i])[0][:, None]),
            len(chosen),
            progressbar,
        )
        store_log_likelihood(idata, process.model, self._name, terms)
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

    def _mean(self, X: Any, mean: Any) -> pt.TensorVariable:
        total = pt.zeros(X.shape[:1], "float64") + self.mean_func(X)
        return total if mean is None else total + _matching(_vector(mean, "mean"), X, "mean")

    def _new_mean(self, Xnew: Any, mean: Any) -> pt.TensorVariable:
        if self._has_mean and mean is None:
            raise ValueError(
                "The likelihood has a regression mean. Pass its value at Xnew as mean=."
            )
        return self._mean(Xnew, mean)

    def _targets(
        self, chosen: list[Point], Xnew: Any, mean: Any, sigma: Any, noise: bool
    ) -> tuple[np.ndarray, Field, np.ndarray, np.ndarray]:
        """The new points, the field, and the mean and noise variance (draws × points)."""
        process, Xnew = self._fitted(), self._points(Xnew, "Xnew")
        X = points(Program([], [Xnew])()[0], "Xnew")
        variance = process.noise.mean() if sigma is None else _noise_variance(sigma)
        if variance is None:
            raise ValueError("krige takes sigma as a number, or one for each new point.")
        if sigma is not None:
            _matching(variance, pt.constant(X), "sigma")
        extras = Function(process.model, [self._new_mean(Xnew, mean), variance * float(noise)])
        offsets, noises = (
            np.array([np.broadcast_to(values, len(X)) for values in kind])
            for kind in zip(*map(extras, chosen), strict=True)
        )
        kernels, residuals = process.kernels(), process.residuals()
        draws = [kernels(point) for point in chosen]
        draws[0].kernel.check()  # type: ignore[attr-defined]
        field = Field(process.plan(), draws, lambda i: residuals(chosen[i])[0][:, None])
        return X, field, offsets, noises

    def _dense(
        self, Xnew: Any, pred_noise: bool, diag: bool, given: Any, jitter: float, mean: Any
    ) -> tuple[pt.TensorVariable, pt.TensorVariable]:
        """PyMC's symbolic conditional, on as many rows as it can bear."""
        Xnew, given = self._points(Xnew, "Xnew"), given or {}
        whole = given.get("gp", self)
        process = getattr(whole, "_process", None)
        if process is None or {"X", "y", "sigma"} <= set(given):
            parts = self._get_given_vals(given)
            centre, cov = self._build_conditional(Xnew, pred_noise, diag, *parts, jitter)
            return centre + (0 if mean is None else _vector(mean, "mean")), cov
        rows: Any = slice(None)
        if (plan := process.plan()).engine.name != "exact":
            if any(isinstance(v, SharedVariable) for v in graph_inputs([Xnew, process.X])):
                raise DataError(
                    f"On the {plan.engine.name} engine, conditional needs fixed points, not "
                    "pm.Data. Pass arrays, or use krige, which follows pm.Data."
                )
            rows = nearby_rows(plan.X, plan.pilot, Program([], [Xnew])()[0])
        noise = pm.gp.cov.WhiteNoise(
            pt.sqrt(process.noise[rows] if process.noise.ndim else process.noise)
        )
        residual = (process.y - process.mean)[rows]
        parts = (process.X[rows], residual, noise, process.cov, pm.gp.mean.Zero())
        centre, cov = self._build_conditional(Xnew, False, diag, *parts, jitter)
        if pred_noise:
            alike = process.cov is whole.cov_func
            new = pm.gp.cov.WhiteNoise(pt.sqrt(process.noise.mean())) if alike else whole.sigma
            cov += new(Xnew, diag=diag)
        return centre + self._new_mean(Xnew, mean) - self.mean_func(Xnew), cov


def _vector(values: Any, name: str) -> pt.TensorVariable:
    """A scalar or vector, from any array or a single column."""
    values = values if isinstance(values, Variable) else pt.constant(finite(values, name))
    if values.ndim > 2 or (values.ndim == 2 and values.type.shape[1] not in (1, None)):
        raise DataError(f"{name} must have one value a row, got shape {values.type.shape}.")
    return pt.cast(values.ravel() if values.ndim == 2 else values, "float64")


def _matching(values: pt.TensorVariable, X: Any, name: str) -> pt.TensorVariable:
    """Refuse a vector that is known not to have one value a point."""
    rows, size = X.type.shape[0], values.type.shape[0] if values.ndim else 1
    if rows and size not in (None, 1, rows):
        raise DataError(f"{name} has {size} values for {rows} points. Give one for each of these.")
    return values


def _noise_variance(sigma: Any) -> pt.TensorVariable | None:
    """The variance of noise that is independent between rows, or None for any other."""
    if type(sigma) is pm.gp.cov.WhiteNoise:
        sigma = sigma.sigma
    if isinstance(sigma, pm.gp.cov.BaseCovariance):
        return None
    if not isinstance(sigma, Variable) and (finite(sigma, "sigma") < 0).any():
        raise DataError("sigma is a standard deviation, and cannot be negative.")
    sigma = _vector(sigma, "sigma")
    return pt.square(sigma[0] if sigma.type.shape == (1,) else sigma)
