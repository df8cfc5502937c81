import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import ifelse
from scipy import special

from pmst._program import Program


def test_value_and_gradient_equal_numpy_and_leave_the_inputs_alone():
    x, a = pt.dvector(), pt.dscalar()
    cost = (pt.exp(-a * x) * pt.switch(x > 1, pt.gammaln(x), pt.softplus(x))).sum()
    program = Program([x, a], [cost, pt.grad(cost, a)])
    values = np.array([0.5, 1.5, 4.0])
    terms = np.exp(-0.3 * values) * np.where(
        values > 1, special.gammaln(values), np.log1p(np.exp(values))
    )
    for _ in range(2):
        np.testing.assert_allclose(program(values, 0.3), [terms.sum(), -(values * terms).sum()])
    np.testing.assert_array_equal(values, [0.5, 1.5, 4.0])


def test_memory_that_a_view_still_reads_is_not_reused():
    x = pt.dvector()
    inner = pt.exp(x)
    values = np.array([0.0, 1.0])
    view, other = Program([x], [inner[::-1], -inner])(values)
    np.testing.assert_allclose(view, np.exp(values)[::-1])
    np.testing.assert_allclose(other, -np.exp(values))


def test_an_inner_variable_can_be_an_input_and_shared_values_are_read_when_built():
    data = pytensor.shared(np.array([1.0, 2.0]))
    draw = pt.exp(pt.dscalar())
    data.set_value(np.array([3.0, 4.0, 5.0]))
    np.testing.assert_array_equal(Program([draw], [draw * data])(2.0)[0], [6, 8, 10])


def test_small_integers_do_not_drop_to_half_precision():
    (root,) = Program([], [pt.sqrt(pt.constant(2, dtype="int8"))])()
    np.testing.assert_allclose(root, np.sqrt(2), rtol=1e-7)


def test_a_graph_with_a_loop_inside_runs():
    x = pt.dvector()
    total = pytensor.scan(lambda v, s: s + v, x, pt.zeros((), "float64"), return_updates=False)
    np.testing.assert_array_equal(Program([x], [total])([1.0, 2.0, 3.0])[0], [1, 3, 6])


def test_the_branch_that_an_ifelse_skips_is_not_run():
    x, i = pt.dvector(), pt.lscalar()
    program = Program([x, i], [ifelse(i < x.shape[0], x[i], x.sum())])
    assert [program([1.0, 2.0], index)[0] for index in (1, 5)] == [2, 3]
