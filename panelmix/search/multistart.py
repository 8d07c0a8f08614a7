"""Starts in competition: short EM runs for all, the worse ones dropped, Newton for the leaders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from panelmix.likelihood.model import Model
from panelmix.likelihood.objective import Objective
from panelmix.search.em import EM, Run
from panelmix.search.initial_values import InitialValues
from panelmix.search.newton import finish

# Where they come from, and one point or several.
Start = tuple[str, InitialValues]

# Runs this close in log-likelihood are taken to be on the same maximum.
SAME = 2e-3
# So are runs whose expected counts are this close: a fraction of one subject changing sides.
_SAME_PLACE = 0.1
# Starts are halved, after each few iterations, until this many are left for a longer lead-in.
_FINALISTS, _ITERATIONS_PER_HALVING, _LEAD_IN = 4, 3, 6
# EM is slower at waves, so where starts are many and cheap they get this many more iterations.
_MORE_AT_WAVES = 2
# Many starts are ranked by where this many more iterations would take them. Otherwise those that
# return to a known maximum would crowd out those on their way to a new one.
_AHEAD = 3
# So many starts are halved on the data's sketch, unless there are so many events that its errors
# would blur the differences between maxima.
_MANY_STARTS, _ROUGH_EVENTS = 16, 50_000
# A maximum further than this below the best says nothing about what may lie above it. Maxima lie
# further apart in larger data, so there it is this much per event.
_RIVAL_WITHIN, _RIVAL_PER_EVENT, _WIDEST_BAND = 10, 2e-3, 100
# A finalist is dropped unless this many more iterations at its present pace, and a little luck,
# would take it to the record.
_CATCH_UP, _LUCK = 50, 0.3
# At waves, the information of a model with more parameters than this costs as much as a round of
# starts. Newton then waits until the rounds are over, and heights are known only to within _LUCK.
_DEAR_MODEL = 250
# Any finalist that gains less than this and is behind the record waits too. Most of those
# are on their way to a known maximum, along a ridge.
_SLOW = 0.01
# Of the leaders that waited, so many are finished, but none whose place is this near a maximum's.
_POSTPONED, _NEARBY = 3, 1.0


def _height(run: Run) -> float:
    return run.value


def _gaps(some: list[Run], others: list[Run]) -> np.ndarray:
    """The squared distances between the places of some runs and those of others."""
    a, b = (np.array([run.place for run in runs]) for runs in (some, others))
    return (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T


class Multistart:
    """Every run made for one model. Those in `screened` saw only a sample or a sketch."""

    def __init__(
        self, objective: Objective, max_iter: int, tick: Callable[[float], object]
    ) -> None:
        self.objective, self._max_iter, self._tick = objective, max_iter, tick
        self.runs: list[Run] = []
        self.screened: list[Run] = []
        # The finalists of this round and of all rounds, those of them that wait for Newton, and
        # the heights at which any runs came to rest.
        self._finalists: list[Run] = []
        self._passed: list[Run] = []
        self._waiting: list[Run] = []
        self._ends: list[float] = []
        self._dear = objective.model.spec.snapshot and objective.model.size > _DEAR_MODEL
        # Runs whose heights differ by more than this are on different maxima.
        self.resolution = _LUCK if self._dear else SAME

    @property
    def best(self) -> Run:
        return max([run for run in self.runs if run.finished] or self.runs, key=_height)

    @property
    def point(self) -> InitialValues:
        return InitialValues.of(self.objective.model, self.best.theta)

    def recast(self, structure: str) -> Multistart:
        """The same runs, in another structure that describes the same models."""
        old = self.objective
        model = Model(old.model.spec, structure, old.model.n_regimes, old.model.strength)
        runs = Multistart(Objective(old.data, model, old.shrinkage), self._max_iter, self._tick)
        runs.screened = self.screened
        points = (InitialValues.of(old.model, run.theta) for run in self.runs)
        runs.runs = [replace(run, theta=at.theta(model)) for run, at in zip(self.runs, points)]
        return runs

    def maxima(self) -> list[Run]:
        """Finished runs at different heights, the highest first."""
        found: list[Run] = []
        for run in sorted((run for run in self.runs if run.finished), key=_height, reverse=True):
            if not found or found[-1].value - run.value > self.resolution:
                found.append(run)
        return found

    def basins(self) -> list[Run]:
        """The maxima, less those that differ from a higher one by only a few subjects."""
        runs = self.maxima()
        gaps = _gaps(runs, runs)
        return [run for k, run in enumerate(runs) if (gaps[k, :k] > len(run.place) / 10).all()]

    def leaders(self) -> list[Run]:
        """Runs to start near: the two highest maxima, and the two rivals furthest from them.

        The highest maxima are often variants of one, and starts near those only return to it.
        """
        chosen, lowest = self.maxima()[:2], self.best.value - self._band
        near = [run for run in self._passed if run.value > lowest]
        for _ in range(2 if near else 0):
            gaps = _gaps(near, chosen).min(axis=1)
            if gaps.max() > _SAME_PLACE:
                chosen.append(near[gaps.argmax()])
        return chosen

    @property
    def _band(self) -> float:
        """How far below the best a maximum is still a rival."""
        return float(np.clip(_RIVAL_PER_EVENT * self.objective.events, _RIVAL_WITHIN, _WIDEST_BAND))

    def rivals(self) -> int:
        """How many other maxima were seen not far below the best."""
        heights = np.sort(self._ends)
        return int(
            (
                np.diff(heights[heights > self.best.value - self._band])
                > max(10 * SAME, self.resolution)
            ).sum()
        )

    def zeros(self) -> int:
        """How many of the best run's estimates lie on the boundary."""
        objective = self.objective
        return int((objective.model.can_vanish & (self.best.theta < objective.lower + 10)).sum())

    def height(self, point: InitialValues) -> float:
        """The objective at a point."""
        objective = self.objective
        theta = objective.project(point.theta(objective.model)[None])
        return float(objective.value(theta, objective.e_step(theta))[0])

    def enter(self, starts: list[Start], tol: float, lead_in: bool = True) -> None:
        """Run these starts, and finish the leaders to within `tol`: at once, unless `lead_in`."""
        self.screen(starts, lead_in)
        self.finish_leaders(tol)
        self.finish_postponed(tol)

    def screen(self, starts: list[Start], lead_in: bool = True, later: bool = False) -> None:
        """Run these starts by EM, and drop the worse half again and again.

        In a `later` round, those dropped on the sketch are not measured on the data themselves.
        """
        objective, model = self.objective, self.objective.model
        runs = [Run(o, theta) for o, point in starts for theta in np.atleast_2d(point.theta(model))]
        many = len(runs) >= _MANY_STARTS
        em = EM(objective, runs, many and objective.events < _ROUGH_EVENTS)
        alive, slow = runs, many and model.spec.snapshot and not self._dear
        while len(alive) > _FINALISTS:
            em.climb(_ITERATIONS_PER_HALVING + slow * _MORE_AT_WAVES, SAME / 10, self._max_iter)
            apart, half = self._apart(alive), max(_FINALISTS, len(alive) // 2)
            if len(apart) > _MANY_STARTS:
                apart.sort(key=lambda run: -run.value - _AHEAD * run.gain)
            self._ends += [run.value for run in apart[half:] if run.gain < SAME / 10]
            self._tick(max(run.value for run in alive))
            em.keep(alive := apart[:half])
        if em.rough and later:
            self.screened += [run for run in runs if run not in alive]
            runs = alive
        if em.rough and runs:
            em = EM(objective, runs)
            em.keep(alive)
        self.runs += runs
        # Without regimes, exact times start at the answer.
        lead_in &= model.n_regimes > 1 or model.spec.snapshot
        for _ in range(_LEAD_IN // 2):
            em.climb(2 * lead_in, SAME, self._max_iter)
            alive = self._apart(alive)
            em.keep(filter(self._hopeful, alive))
        self._finalists = alive
        self._passed += self._finalists

    def _behind(self, run: Run) -> list[float]:
        """How far a run lies below each that is finished."""
        return [other.value - run.value for other in self._passed if other.finished]

    def _hopeful(self, run: Run) -> bool:
        """A slow run will not catch up from behind."""
        return max(self._behind(run), default=0) <= min(_CATCH_UP * run.gain + _LUCK, 1e6)

    def _finish(self, run: Run, tol: float) -> None:
        finish(self.objective, run, tol, self._max_iter)
        self._ends.append(run.value)
        self._tick(run.value)

    def finish_leaders(self, tol: float) -> None:
        """Finish the last round's finalists that may beat the record, and drop the rest."""
        finalists, self._finalists = self._finalists, []
        for run in finalists:
            gaps = self._behind(run)
            # A slow run will not leave a height already reached.
            arrived = run.gain < SAME and any(0 <= gap < SAME for gap in gaps)
            if self._dear:
                run.finished = True
                self._waiting.append(run)
                self._ends.append(run.value)
            elif arrived or not self._hopeful(run):
                self._ends += [run.value] * (run.gain < SAME)
            elif run.gain < _SLOW and max(gaps, default=-1) > -SAME:
                self._waiting.append(run)
            else:
                self._finish(run, tol)

    def finish_postponed(self, tol: float) -> None:
        """Finish the best few leaders that waited for Newton, if they may beat the record."""
        waiting, self._waiting = sorted(self._waiting, key=_height, reverse=True), []
        for _ in range(_POSTPONED):
            if waiting := [run for run in waiting if self._hopeful(run)]:
                gaps = _gaps(waiting, [run for run in self._passed if run.finished]).min(axis=1)
                if self._dear or gaps.max() > _NEARBY:
                    self._finish(waiting.pop(0 if self._dear else gaps.argmax()), tol)

    def _apart(self, runs: list[Run]) -> list[Run]:
        """The runs from the highest down, less those that only follow a higher one."""
        if not runs:
            return runs
        runs = sorted(runs, key=_height, reverse=True)
        follows = np.tril(_gaps(runs, runs) <= _SAME_PLACE, -1).any(axis=1)
        if self._passed:
            lower = np.less_equal.outer([r.value for r in runs], [r.value for r in self._passed])
            follows |= (lower & (_gaps(runs, self._passed) <= _SAME_PLACE)).any(axis=1)
        return [runs[k] for k in np.flatnonzero(~follows)]
