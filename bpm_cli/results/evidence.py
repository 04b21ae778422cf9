"""The log marginal likelihood, which is the mean weight of an importance sample."""

from bpm_cli.results.coverage import Coverage

_WANTED_ERROR = 0.05
"""If the sample that checked the draws is as precise as this, no other is drawn."""
_BUDGET = 3e8
_LEAST_DRAWS = 200
_MOST_POOLED = 256
_LEAST_EFFECTIVE_WEIGHTS = 10


def log_marginal_likelihood(coverage: Coverage) -> tuple[float, float] | None:
    """The estimate and its standard error, or None if a few weights would outweigh all the rest."""
    drawn, space = coverage.drawn, coverage.sample.model.space
    if drawn is None or (drawn.error > _WANTED_ERROR and coverage.weigher.work * _LEAST_DRAWS < 10 * _BUDGET):
        if coverage.weigher.pooled > _MOST_POOLED:
            return None
        drawn = coverage.weigher.sample(coverage.density, _BUDGET, _LEAST_DRAWS)
    if drawn.ess < _LEAST_EFFECTIVE_WEIGHTS:
        return None
    return drawn.log_mean + space.log_normaliser(space.constrain(coverage.centre.position)[0]), drawn.error
