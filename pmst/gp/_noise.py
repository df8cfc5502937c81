"""What the sampler needs to know of the noise, under any likelihood."""

from typing import Any

import numpy as np

from pmst.gp._ladder import Bands
from pmst.gp._observed import from_prior
from pmst.gp._process import Process


def usual_noise(process: Process, rows: np.ndarray) -> Any:
    """The symbolic variance of some rows of one variable: roughly, under other likelihoods."""
    some, known = rows[np.linspace(0, len(rows) - 1, 9).astype(int)], process.terms.known
    known = known[some].mean() if np.ndim(known) else 0.0
    if not process.likelihoods:
        noise = process.usual_noise
        return (noise[some].sum() / 9 if noise.ndim else noise) + known
    setting, X, y = process.settings()(process.start), process.points(), process.values()
    assert setting.measurements
    kind, values = process.likelihoods[v := int(setting.measurements.variable[rows[0]])]
    if (sigma := values.get("sigma")) is not None:
        return ((sigma[some] ** 2).sum() / 9 if sigma.ndim else sigma**2) + known

    def precisions(**moved: Any) -> np.ndarray:
        of = setting.measurements and setting.measurements.replace(v, **moved)
        return from_prior(setting._replace(measurements=of), X, y)[0, rows]

    # That of the rows that tell most.
    best = (first := precisions()) >= np.quantile(first, 2 / 3)
    noise = usual = 1 / first[best].mean()
    for name, interval in kind.bounds.items():
        if not values[name].ndim and np.isfinite(low := interval.lower):
            at = setting.measurements.parts[v].values[name] - low
            moved = precisions(**{name: low + 0.9 * at})[best].mean()
            ratio, rate = (values[name] - low) / at, 10 * (1 - 1 / (usual * moved))
            # A dispersion adds to the noise, and so rivals the field's finest detail.
            adds = np.isinf(interval.upper) and rate > 0
            noise = noise * (1 + min(rate, 1.0) * (ratio - 1) if adds else ratio**rate)
    return noise


def likelihood_bands(process: Process) -> list[Bands]:
    """A likelihood's parameter acts much as one more variance, which many of the rows inform."""
    count = np.array([len(process.points()) / 4 / max(len(process.likelihoods), 1)])
    return [
        Bands((values[name] - interval.lower)[None], count)
        for kind, values in process.likelihoods
        for name, interval in kind.bounds.items()
        if name != "sigma" and not values[name].ndim and np.isfinite(interval.lower)
    ]
