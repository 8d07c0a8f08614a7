"""When to stop: more rounds of starts follow for as long as the surface seems rugged."""

from collections.abc import Iterator

from panelmix.search.multistart import SAME, Multistart

# Screening needs heights only well enough to tell two maxima apart.
ROUGH_TOLERANCE = SAME
# Maxima mostly differ in which estimates are zero, so this many zeros count as one sign.
ZEROS_PER_SIGN = 5
# Large rounds are cheap ones, so each further six starts beyond 24 buy one more idle round: up
# to three with two regimes, and two more with each further regime.
STARTS_PER_IDLE_ROUND, STARTS_WITHOUT_PATIENCE = 6, 24
# So many free regimes can be put to many uses, so cheap rounds then go on for this many more:
# with exact times, and at waves.
MANY_REGIMES, ROUNDS_FOR_MANY_REGIMES = 4, (1, 5)
# Cheap rounds cost most in their last few starts, so up to this many are run as one.
ROUNDS_AS_ONE = 3
# Small rounds are dear ones, but it takes about this many starts to miss a higher maximum fairly.
FEWEST_IDLE_STARTS = 24
# A search that still gains after this many times its patience is creeping, not finding.
MOST_ROUNDS_PER_PATIENCE = 3


def further_rounds(multistart: Multistart, size: int, whole: bool, least: int) -> Iterator[int]:
    """Yield the number of starts that the caller should enter next: one or more rounds of `size`.

    Signs of ruggedness are rival maxima and, on the `whole` data, estimates of zero. The more
    signs, and at `least` so many, the more rounds in a row must fail to beat the best.
    """
    model = multistart.objective.model
    bought = (size - STARTS_WITHOUT_PATIENCE) // STARTS_PER_IDLE_ROUND
    patience = min(bought, 2 * model.n_regimes - 1)
    cheap = patience > 1
    if cheap and model.structure.name == "unrestricted" and model.n_regimes >= MANY_REGIMES:
        patience += ROUNDS_FOR_MANY_REGIMES[model.spec.snapshot]
    patience = max(patience, round(FEWEST_IDLE_STARTS / size), 1)
    idle = spent = 0
    while spent < MOST_ROUNDS_PER_PATIENCE * patience:
        zeros = whole * multistart.zeros() // ZEROS_PER_SIGN
        left = min(max(2 * multistart.rivals() - 1, zeros, least), patience) - idle
        if left <= 0:
            return
        record, rounds = multistart.best.value, min(left, ROUNDS_AS_ONE) if cheap else 1
        yield rounds * size
        spent += rounds
        idle = idle + rounds if multistart.best.value < record + multistart.resolution else 0
