"""Finish a run with the exact score and information, and decide whether it is at a maximum.

EM slows down near the top, so a small step proves nothing. Here a run has converged when a
quadratic model of the objective promises less than `tol`, no estimate on the boundary wants to
leave it, and no direction curves upward.
"""

import functools

import numpy as np

from panelmix.common.limits import MAX_INFORMATION
from panelmix.likelihood.objective import Objective
from panelmix.likelihood.totals import Totals
from panelmix.search.em import EM, Run
from panelmix.search.quadratic import Quadratic

_LONGEST_STEP = 2.0
_LEAST_DAMPING = 1e-13
# A step that promises only this share of `tol` is not worth an E-step.
_IDLE = 1e-3
# The information costs about as much as one E-step for every so many parameters. That many
# quasi-Newton steps follow each, within these limits.
_PARAMETERS_PER_STEP, _FURTHER_STEPS = 8, (2, 60)
# A step that has left a curved ridge is brought back with this much more damping, so that the
# correction goes across the ridge and not along it.
_ACROSS = 1e3
# Between waves, rates can trade against each other along a curved ridge that rises for ever, ever
# more slowly. Near a true maximum Newton needs fewer steps than these to gain under this many
# times `tol` in all; if it takes so many, the run has stopped rising.
_RIDGE_STEPS, _RIDGE_GAIN = 5, 1e3


def _move(
    objective: Objective, run: Run, value: float, point: np.ndarray, totals: Totals, beat: float
) -> None:
    if value > beat:
        # The E-step is paid for, so an M-step comes free, and it follows curved ridges well.
        run.theta = objective.project(objective.m_step(point, totals, np.zeros(1)))[0]
        run.trace.append(max(value, run.value))


def _follow(
    quadratic: Quadratic, run: Run, step: np.ndarray, damping: float, beat: float, tol: float
) -> tuple[float, float]:
    """Take a step, then quasi-Newton steps that need no new information.

    Moves the run to the best point if that beats the value given. Returns the gain, and how much
    of it the first step made, with its correction if it had one.
    """
    objective, near = quadratic.objective, quadratic
    best, first, last, promise = None, -np.inf, beat, quadratic.promise(step)
    whole, corrected = step, False
    for k in range(1 + np.clip(objective.model.size // _PARAMETERS_PER_STEP, *_FURTHER_STEPS)):
        point = quadratic.point(whole)[None]
        totals = objective.e_step(point)
        value = float(objective.value(point, totals)[0])
        if best is None or value > best[0]:
            best = value, point, totals
        if k == 0 or (k == 1 and corrected):
            first = best[0] - beat
        poor = not value - last > promise / 2
        if not np.isfinite(value) or (poor and corrected):
            break
        gradient = quadratic.slope(whole, objective.gradient(point[0], totals))
        near = near.moved(step, gradient, learn=not poor and not corrected)
        step, promise = near.solve(max(_ACROSS * damping, 1e-6) if poor else damping)
        worthwhile = value + 2 * promise > best[0] and promise > tol / 10
        if not worthwhile or not quadratic.length(whole + step) <= 2 * _LONGEST_STEP:
            break
        whole, last, corrected = whole + step, value, poor
    assert best is not None
    _move(objective, run, *best, beat)
    return best[0] - beat, first


def _step(objective: Objective, run: Run, damping: float, tol: float) -> tuple[float, bool]:
    """One Newton iteration. Returns the next damping, and whether the run is at a maximum."""
    local = objective.derivatives(run.theta)
    if not np.isfinite(local.information).all():
        return np.inf, False
    tol = max(tol, 1e-14 * abs(local.value))
    quadratic = Quadratic(objective, run.theta, local)
    solve = functools.cache(quadratic.solve)
    if abs(solve(damping)[1]) < 10 * tol:
        damping = _LEAST_DAMPING
    while damping < 1e9:
        try:
            step, promise = solve(damping)
        except np.linalg.LinAlgError:
            step, promise = quadratic.gradient, -np.inf
        if promise > -tol and quadratic.length(step) <= _LONGEST_STEP:
            idle = abs(promise) < _IDLE * tol and damping == _LEAST_DAMPING
            gain, first = (
                (0.0, 0.0) if idle else _follow(quadratic, run, step, damping, local.value, tol)
            )
            if promise < tol and gain < tol:
                slack = abs(promise) / _IDLE if idle else max(promise, gain)
                run.slack = slack if quadratic.upward is None else tol
                return damping, not _escape(quadratic, run, local.value + tol)
            if gain > 0:
                factor = 0.1 if first > 0.7 * promise else 0.5 if first > 0.3 * promise else 2
                return max(damping * factor, _LEAST_DAMPING), False
        damping *= 5 if damping > 1e-7 else 20
    return np.inf, False


def _escape(quadratic: Quadratic, run: Run, beat: float) -> bool:
    """Leave a saddle, such as two equal regimes, along the direction that curves upward."""
    if quadratic.upward is None:
        return False
    direction = quadratic.upward / max(quadratic.length(quadratic.upward), 1.0e-3)
    steps = [size * sign * direction for size in (1, 0.2, 0.04, 0.008) for sign in (1, -1)]
    points = [quadratic.point(np.clip(step, quadratic.lower, quadratic.upper)) for step in steps]
    objective, trials = quadratic.objective, np.array(points)
    totals = objective.e_step(trials)
    values = objective.value(trials, totals)
    best = [int(np.argmax(values))]
    _move(objective, run, float(values.max()), trials[best], totals[best], beat)
    return bool(values.max() > beat)


def finish(objective: Objective, run: Run, tol: float, max_iter: int) -> None:
    """Take a run to its maximum, and set `converged` if it gets there."""
    if run.converged and run.slack < tol:
        return
    run.finished, run.converged = True, False
    if not np.isfinite(run.value):
        return
    if objective.model.size > MAX_INFORMATION:
        _finish_by_em(objective, run, tol, max_iter)
        return
    damping, began = 1e-4, run.iterations
    while run.iterations < max_iter and np.isfinite(damping) and not run.converged:
        with np.errstate(over="ignore", invalid="ignore"):
            damping, run.converged = _step(objective, run, damping, tol)
        if objective.model.spec.snapshot and run.iterations - began > _RIDGE_STEPS:
            gain = run.value - run.trace[-1 - _RIDGE_STEPS]
            if not run.converged and gain < min(_RIDGE_GAIN * tol, 1e-4):
                run.converged, run.slack = True, gain / _RIDGE_GAIN


def _finish_by_em(objective: Objective, run: Run, tol: float, max_iter: int) -> None:
    """For models too large for the information: ten accelerated iterations must gain nothing."""
    em = EM(objective, [run])
    while run.iterations < max_iter and not run.converged:
        before, done = run.value, run.iterations
        em.climb(10, -np.inf, max_iter)
        limit = max(tol, 1e-14 * abs(before))
        run.converged = run.iterations == done + 10 and run.value - before < limit
