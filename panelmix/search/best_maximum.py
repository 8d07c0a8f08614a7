"""Find the highest maximum: screen many starts, look around the leaders, and finish the best."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from panelmix.common.fit_options import FitOptions, whole_seed
from panelmix.common.progress_bar import current
from panelmix.likelihood.model import Model
from panelmix.likelihood.objective import Objective
from panelmix.likelihood.prior import AutoShrinkage, PooledShrinkage
from panelmix.likelihood.sample import Sample
from panelmix.likelihood.structures import STRUCTURES
from panelmix.search import screening
from panelmix.search.initial_values import InitialValues, crude, with_errors
from panelmix.search.later_rounds import later_starts
from panelmix.search.multistart import Multistart, Start
from panelmix.search.nested_models import MARKOV, ModelName, describe, models_inside, simplest_name
from panelmix.search.newton import finish
from panelmix.search.prior_strength import SCREENED, choose_strength
from panelmix.search.random_starts import RandomStarts
from panelmix.search.stopping import ROUGH_TOLERANCE, further_rounds

# Random starts scatter around the Markov fit, but not around a rate of zero, one that drifts to
# infinity or a separated effect. These bound it: as a factor on the crude rates, and in logs.
_FACTOR_FROM_CRUDE, _LARGEST_EFFECT = 10, 3

# With misreporting even one regime has rival maxima: the moves seen may be true or false. These
# starts span that, as the share of wrong reports and the factor on the crude rates.
_ERROR_STARTS = ((0.01, 0.8), (0.15, 0.3))


def _random(starts: RandomStarts, count: int) -> list[Start]:
    return [("random", starts.random(count))] if count else []


class Search:
    """Fits models to one sample. Each is fitted once, and starts the larger ones."""

    def __init__(self, data: Sample, settings: FitOptions, labelled: bool = False) -> None:
        """`labelled` says that some regimes are known, which ties each regime to its number."""
        self.data, self.settings, self.labelled = data, settings, labelled
        self._rough = max(settings.tol, ROUGH_TOLERANCE)
        self._glances: dict[ModelName, InitialValues] = {}
        self._solved: dict[ModelName, Multistart] = {}

    @cached_property
    def _fraction(self) -> float:
        return screening.screening_fraction(self.data)

    @cached_property
    def _subsample(self) -> Sample:
        # Screening takes many small steps, so even a small table is brought from a cluster.
        whole = self._fraction == 1 and self.data.parts.local
        return self.data if whole else self.data.subsample(self._fraction)

    @cached_property
    def _without_effects(self) -> Search:
        data = replace(self.data, spec=self.data.spec.without_effects())
        return Search(data, self.settings, self.labelled)

    @cached_property
    def _without_misreporting(self) -> Search | None:
        """None if there is none, or if the data cannot be read without."""
        spec = self.data.spec
        if not spec.misreport.any() or np.isinf(spec.distances[self.data.pooled.jumps > 0]).any():
            return None
        data = replace(self.data, spec=spec.without_misreporting())
        return Search(data, self.settings, self.labelled)

    @cached_property
    def _centre(self) -> InitialValues:
        """The Markov fit, kept off the boundary and away from drifting rates."""
        spec = self.data.spec
        guess = crude(self.data.pooled, spec)
        if not spec.snapshot and not spec.acts.size:
            return guess
        point = self.solve(*MARKOV).point
        bounds = 1 / _FACTOR_FROM_CRUDE * guess.rates, _FACTOR_FROM_CRUDE * guess.rates.max()
        effects = np.clip(point.effects, -_LARGEST_EFFECT, _LARGEST_EFFECT)
        return point._replace(rates=np.clip(point.rates, *bounds), effects=effects)

    @cached_property
    def _shrinkage(self) -> PooledShrinkage | None:
        if self.data.spec.shrunk or not self.settings.shrinkage:
            return None
        log_rates = np.log(self.solve(*MARKOV).point.rates[0])
        return PooledShrinkage.toward(log_rates, self.data.spec, float(self.settings.shrinkage))

    def _begin(self, data: Sample, name: ModelName, strength: float = SCREENED) -> Multistart:
        model = Model(data.spec, *name, strength)
        objective = Objective(data, model, self._shrinkage if name[1] > 1 else None)

        def tick(value: float) -> None:
            current("models").nudge(value + data.first_state_llf if data is self.data else None)

        return Multistart(objective, self.settings.max_iter, tick)

    def _smaller(self, name: ModelName) -> list[tuple[str, Search, ModelName]]:
        """The models just inside this one, each with its description and the search that has it."""
        inside = models_inside(name, self.labelled, self.data.spec.shrunk)
        found = [(describe(other), self, other) for other in inside]
        if self.data.spec.has_effects:
            found.append(("without covariates", self._without_effects, name))
        if self._without_misreporting:
            found.append(("without misreporting", self._without_misreporting, name))
        return found

    def plan(self, name: ModelName) -> set[tuple[Search, ModelName]]:
        """The models that `solve` has yet to screen on its way to this one."""
        name = simplest_name(name, self.data.spec)
        if name == MARKOV or name in self._glances or self.settings.n_starts == 1:
            return set()
        return {(self, name)}.union(*(s.plan(other) for _, s, other in self._smaller(name)))

    def _starts(self, runs: Multistart, centre: InitialValues, stage: int = 0) -> RandomStarts:
        # Each model has its own stream, so its random starts owe nothing to the other models.
        model = runs.objective.model
        kind = list(STRUCTURES).index(model.structure.name)
        rng = np.random.default_rng([whole_seed(self.settings.seed), kind, model.n_regimes, stage])
        return RandomStarts(model, centre, self.data.pooled.ranks, rng)

    def shrinkage(
        self, runs: Multistart
    ) -> tuple[Multistart, AutoShrinkage | PooledShrinkage | None]:
        """A model's runs and their prior; under the automatic one, at the strength it chooses."""
        model = runs.objective.model
        if not model.spec.shrunk:
            return runs, runs.objective.shrinkage

        def climb(strength: float, near: Multistart) -> Multistart:
            found = self._begin(self.data, (model.structure.name, model.n_regimes), strength)
            starts = [(near.best.origin, near.point)]
            if np.isinf(strength) and model.structure.moving.all() and not self.settings.n_starts:
                starts.append(("proportional", self._glance(("proportional", model.n_regimes))))
            found.enter(starts, self.settings.tol)
            found.screened = runs.runs + runs.screened
            return found

        return choose_strength(runs, climb)

    def from_start(self, structure: str, n_regimes: int, point: InitialValues) -> Multistart:
        """Climb from the user's start, and search as well if `n_starts` asks for it."""
        runs = self._begin(self.data, (structure, n_regimes))
        runs.enter([("given", point)], self.settings.tol)
        if (self.settings.n_starts or 1) > 1:
            found = self.solve(structure, n_regimes)
            runs.runs += found.runs
            runs.screened = found.screened
            finish(runs.objective, runs.best, self.settings.tol, self.settings.max_iter)
        return runs

    def solve(self, structure: str, n_regimes: int) -> Multistart:
        """The runs for one model, the best of them finished on all the data."""
        name = (structure, n_regimes) if n_regimes > 1 else MARKOV
        if name not in self._solved:
            if name == MARKOV:
                runs = self._markov()
            elif (simpler := simplest_name(name, self.data.spec)) != name:
                runs = self.solve(*simpler).recast(structure)
            elif self.settings.n_starts == 1:
                runs = self._begin(self.data, name)
                runs.enter(_random(self._starts(runs, self._centre), 1), self.settings.tol)
            else:
                runs, starts = self._first_round(name, glance=False)
                runs.finish_leaders(self._rough)
                self._look_around(runs, starts, self._fraction == 1)
                runs = runs if self._subsample is self.data else self._confirm(name, runs)
                self._outdo_smaller(name, runs)
            if runs.best.converged:
                finish(runs.objective, runs.best, self.settings.tol, self.settings.max_iter)
            self._solved[name], self._glances[name] = runs, runs.point
        return self._solved[name]

    def _markov(self) -> Multistart:
        spec = self.data.spec
        point = crude(self.data.pooled, spec)
        if spec.snapshot and spec.acts.size:
            point = point._replace(rates=self._without_effects._centre.rates)
        runs = self._begin(self.data, MARKOV)
        more = (self.settings.n_starts or 1) - 1 if spec.snapshot else 0
        starts = [("crude rates", point), *_random(self._starts(runs, point), more)]
        if spec.misreport.any():
            starts += [
                ("crude rates", with_errors(point._replace(rates=point.rates * pace), spec, share))
                for share, pace in _ERROR_STARTS
            ]
        runs.enter(starts, self.settings.tol)
        if plain := self._without_misreporting:
            point = plain.solve(*MARKOV).point.widened(spec, self.data.pooled)
            if runs.height(point) > runs.best.value:
                runs.enter([("without misreporting", point)], self.settings.tol)
        return runs

    def _first_round(self, name: ModelName, glance: bool) -> tuple[Multistart, RandomStarts]:
        """The runs on the subsample, not yet finished, and the source of more."""
        runs = self._begin(self._subsample, name)
        starts, model = self._starts(runs, self._centre), runs.objective.model
        nested = [
            (origin, self._grown(search._glance(other), model))
            for origin, search, other in self._smaller(name)
        ]
        size = self.settings.n_starts or screening.round_size(runs.objective)
        size = min(size, screening.STARTS_FOR_A_GLANCE) if glance else size
        near = [(f"near {o}", starts.near(point.theta(model)[None])[0]) for o, point in nested]
        runs.screen(nested + near + _random(starts, size))
        if name not in self._glances:
            current("models").step()
        return runs, starts

    def _glance(self, name: ModelName) -> InitialValues:
        """A good point of a model that serves to start a larger one; the best, if that is known."""
        name = simplest_name(name, self.data.spec)
        if name == MARKOV:
            return self.solve(*MARKOV).point
        if name not in self._glances:
            self._glances[name] = self._first_round(name, glance=True)[0].point
        return self._glances[name]

    def _grown(self, point: InitialValues, model: Model) -> InitialValues:
        return point.widened(model.spec, self.data.pooled).grown(model)

    def _confirm(self, name: ModelName, screened: Multistart) -> Multistart:
        """Take the subsample's leaders to all the data."""
        runs = self._begin(self.data, name)
        model, whole = runs.objective.model, self._fraction == 1
        runs.screened = screened.runs + screened.screened
        affordable = not whole and self.data.work <= screening.AFFORDABLE_WORK
        found = screened.maxima() if whole or affordable else screened.basins()
        leaders = [(run.origin, InitialValues.of(model, run.theta)) for run in found]
        if whole:
            runs.enter(leaders[:1], self._rough, lead_in=False)
            return runs
        markov = self._centre.rates[0]
        opened = [(o, point.reopened(markov, screening.REOPENING)) for o, point in leaders]
        runs.enter(opened[: screening.CONFIRMED[affordable]], self._rough)
        if affordable and screened.rivals():
            self._look_around(runs, self._starts(runs, self._centre, 1), True, least=1)
        return runs

    def _outdo_smaller(self, name: ModelName, runs: Multistart) -> None:
        """llf must not fall as models grow, but only a smaller one that comes near is solved."""
        model, smaller = runs.objective.model, self._smaller(name)
        # The default search leaves the proportional model out, but must not lose to it.
        if name[0].endswith("restricted") and (inner := ("proportional", name[1])) in self._solved:
            smaller.append((describe(inner), self, inner))
        margin = screening.shortfall(model, self._fraction)
        # Under a prior, the objectives of two models say nothing of one another.
        refit = not model.spec.shrunk and self.data.work <= screening.NESTING_WORK
        for origin, search, other in smaller:
            point = self._grown(search._glance(other), model)
            near = point.reopened(self._centre.rates[0], screening.SLIGHT_REOPENING)
            if other in search._solved or (refit and runs.height(near) > runs.best.value - margin):
                point = self._grown(search.solve(*other).point, model)
            if runs.height(point) > runs.best.value:
                runs.enter([(origin, point)], self._rough)

    def _look_around(
        self, runs: Multistart, starts: RandomStarts, whole: bool, least: int = 0
    ) -> None:
        """More rounds of starts, for as long as the surface seems rugged."""
        if self.settings.n_starts is None:
            size = screening.round_size(runs.objective)
            for entries in later_starts(
                runs, starts, size, further_rounds(runs, size, whole, least)
            ):
                runs.screen(entries, later=True)
                runs.finish_leaders(self._rough)
        runs.finish_postponed(self._rough)
