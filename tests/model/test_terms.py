"""A term is one class, and its place in one list."""

import numpy as np
import pytest

import pmst
from pmst.model._terms import TERMS, Term
from tests import brute, known

DATA, POINT = known.table(), known.POINTS[0]


class DayTerm(Term):
    """What all places share on one day alone."""

    name = "day"

    def __init__(self, context):
        everywhere = pmst.cov.PoweredExponential(context.p.scales.dimensions, 1e30, 1.0)
        variance = context.p.variance("day_variance", 0.1)
        self.cov = variance * pmst.cov.Separable(everywhere, pmst.cov.Nugget(1))

    def __str__(self):
        return "a term for each day"


def fit(**priors):
    priors = POINT | {"Intercept": 2} | priors
    return pmst.fit(DATA, "v", **known.COLUMNS, priors=priors, random_seed=0, progressbar=False)


@pytest.fixture
def listed():
    def add():
        TERMS.append(DayTerm)

    yield add
    TERMS.remove(DayTerm)


def test_a_new_term_is_fitted_shown_and_saved_and_leaves_older_fits_alone(listed, tmp_path):
    (old := fit()).save(tmp_path / "old.nc")
    listed()
    t = DATA["t"].to_numpy()
    K = known.field(POINT, DATA) + POINT["sigma"] ** 2 * np.eye(len(t)) + 0.7 * (t[:, None] == t)
    expected = brute.log_density(K, DATA["v"] - 2)
    assert known.log_density(fit(day_variance=0.7)) == pytest.approx(expected)
    fit().save(tmp_path / "new.nc")
    new = pmst.load(tmp_path / "new.nc")
    assert "day_variance" in new.summary().index
    assert "a term for each day" in repr(new)
    assert known.log_density(pmst.load(tmp_path / "old.nc")) == known.log_density(old)
