"""The rules of the models of the worst loss that whole runs seldom reach."""

import numpy as np
import pytest
from msgspec.structs import replace

from fedsp.auto import worst_of
from fedsp.auto.worst_of import (
    DualAscent,
    DualAscentModel,
    DualPoint,
    Minimax,
    MinimaxModel,
    NewtonStep,
)
from fedsp.core.form import WorstOf
from fedsp.core.method import Context, Measured, pump
from fedsp.core.sets import Simplex
from fedsp.core.space import Block, Space
from fedsp.core.vectors import triangle
from fedsp.solvers.derivatives import Metric, Quadratics
from fedsp.solvers.loop import Setbacks
from testbed import job_spread

ONE = np.ones(1)
EVEN = np.array([1, 0.5, 0.5])  # x, and the weights of two losses
RUNAWAY = NewtonStep(ONE, 0.05 * ONE, ONE, objective=1.0, gain=1e-12, shrinkage=1.0)


def problem(size=1, count=2):
    form = WorstOf(size, np.full(count, 1 / count), fairness=1.0, l2=0.0, by_site=True)
    space = Space([Block("x", size), Block("q", count, Simplex())])
    return Context(space, form.shares, tolerance=1e-6), form


def verdict(model, m, z=EVEN):
    return pump(model.judge(m, Measured(z, 0.0, 0 * z)), lambda event: None)


def minimax_step(losses, gradients, hessians):
    """The x and the weights that follow x = 0, where the losses have these expansions."""
    count, size = np.shape(gradients)
    context, form = problem(size, count)
    model = MinimaxModel(context, form)
    replies = np.column_stack([losses, gradients, [triangle(each) for each in hessians]])
    steps = model.accelerated_step(model.begin(context.space.start(), 1.0), Setbacks())
    return np.split(pump(steps, lambda event: replies).point, [size])


def masked_step(losses, gradient=0.0):
    """The model, and its state after one round at even weights."""
    context, form = problem()
    model = DualAscentModel(context, form)
    reply = Quadratics(True).layout(form).pack(losses=losses, gradients=gradient, hessians=1.0)
    steps = model.accelerated_step(model.begin(EVEN, 1.0), Setbacks())
    return model, pump(steps, lambda event: reply)


@pytest.mark.parametrize(
    "change",
    [{"shrinkage": 0.5}, {"step": 1e-5 * ONE}, {"gain": 1e-3}],
    ids=["steps shrink", "steps are tiny", "steps gain"],
)
def test_a_runaway_needs_steady_steps_of_some_length_for_no_gain(change):
    assert RUNAWAY.verdict(*problem()).runaway is not None
    assert replace(RUNAWAY, **change).verdict(*problem()).runaway is None


def test_under_masks_a_step_that_harms_a_site_is_no_runaway():
    model = DualAscentModel(*problem())
    m = DualAscent(EVEN, inner=RUNAWAY, helps_all=True)
    assert verdict(model, m).runaway is not None
    assert verdict(model, replace(m, helps_all=False)).runaway is None


def test_only_the_point_that_a_step_began_at_is_judged():
    model = MinimaxModel(*problem())
    first = model.begin(EVEN, 1.0)
    assert model.status(first).best is EVEN
    assert verdict(model, first).error is None
    assert verdict(model, Minimax(EVEN, RUNAWAY)).error is not None
    assert verdict(model, Minimax(EVEN, RUNAWAY), EVEN + np.eye(3)[0]).error is None


def test_a_single_loss_gets_newtons_step():
    x, q = minimax_step([3.0], [[-2.0]], [np.eye(1)])
    assert x == pytest.approx([2])
    assert q == [1]


@pytest.mark.parametrize("seed", [87, 89])
def test_a_step_on_quadratic_losses_closes_the_duality_gap_in_few_solves(seed, monkeypatch):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(12, 3, 3)) * 10 ** random.uniform(-4, 4, (12, 1, 3))
    hessians = roots @ roots.transpose(0, 2, 1)
    centres = random.normal(size=(12, 3))
    gradients = -np.einsum("kij,kj->ki", hessians, centres)
    losses = random.random(12) - (gradients * centres).sum(axis=1) / 2
    solves = []
    solve = Metric.solve
    monkeypatch.setattr(Metric, "solve", lambda *given: solves.append(1) or solve(*given))
    x, q = minimax_step(losses, gradients, hessians)
    reached = losses + gradients @ x + hessians @ x @ x / 2
    assert q @ reached == pytest.approx(reached.max(), rel=1e-6)
    assert len(solves) < 300


@pytest.mark.parametrize(("tie", "moves"), [(0.0, False), (5.0, True)])
def test_what_only_a_better_loss_depends_on_moves_only_if_that_loss_would_be_the_worst(tie, moves):
    """The losses are 4 + (x₁ − 1)²/2 and (x₂ + tie·x₁ − 1)²/2."""
    row = np.array([tie, 1])
    x, q = minimax_step([4.5, 0.5], [[-1, 0], -row], [np.diag([1.0, 0]), np.outer(row, row)])
    assert x[0] == pytest.approx(1)
    assert (row @ x - 1) ** 2 / 2 <= 4
    assert (abs(x[1]) > 1e-6) == moves
    assert q == pytest.approx([1, 0])


def test_under_masks_an_x_that_is_not_the_best_for_its_weights_is_not_judged():
    assert verdict(*masked_step([1.0, 2.0], gradient=0.1)).error is None


def test_under_masks_the_best_x_is_no_answer_while_the_losses_differ():
    assert verdict(*masked_step([1.0, 2.0])).error > 0.1
    assert verdict(*masked_step([2.0, 2.0])).error == 0


def test_under_masks_the_best_point_is_the_last_whose_x_fitted_its_weights():
    model, m = masked_step([1.0, 2.0])
    assert m.point[2] > 0.5
    assert list(model.status(m).best) == list(EVEN)


@pytest.mark.parametrize(("seen", "assumed"), [(0.1, 0.1), (10.0, 1.0)])
def test_under_masks_a_first_secant_only_lowers_the_curvature_assumed_elsewhere(seen, assumed):
    """Too high an estimate makes the weights creep."""
    context, form = problem(count=3)
    run = np.array([0.01, -0.01, 0])
    losses = np.array([2.0, 1.0, 1.5])
    first = DualPoint(form.shares, ONE, 0.0, losses, np.eye(3), np.zeros(3))
    m = DualAscent(np.append(ONE, first.q + run), dual=first)
    reply = Quadratics(True).layout(form).pack(losses=losses - seen * run, hessians=1.0)
    steps = DualAscentModel(context, form).accelerated_step(m, Setbacks())
    assert pump(steps, lambda event: reply).dual.curvature[2, 2] == pytest.approx(assumed, rel=0.01)


def test_under_masks_the_weights_stay_if_their_step_cannot_be_solved(monkeypatch):
    monkeypatch.setattr(worst_of, "solve_affine", lambda *given: None)
    _, m = masked_step([1.0, 2.0])
    assert list(m.point) == list(EVEN)


@pytest.mark.parametrize(("gap", "is_strict"), [(1e-9, False), (1e-5, True)])
def test_under_masks_a_wide_gap_holds_the_error_to_the_tolerance(gap, is_strict):
    losses = np.array([1, 1 + 2 * gap])
    dual = DualPoint(EVEN[1:], ONE, 1.0, losses, np.eye(2), np.zeros(2))
    m = DualAscent(EVEN, dual=dual, verdict_at=(replace(RUNAWAY, step=0 * ONE), 1e-5))
    assert verdict(DualAscentModel(*problem()), m).is_strict == is_strict


def test_the_pooled_fit_beside_a_fair_one_takes_few_rounds():
    assert job_spread.run("logistic-groups", 120, None).evaluation_rounds < 10
