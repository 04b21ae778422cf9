"""What a choice model adds to the results: willingness to pay, and a posterior predictive check."""

import numpy as np
import pandas as pd

from bpm_cli.models.choice.offers import Offers
from bpm_cli.models.choice.tastes import Tastes
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.predictive_failure import predictive_failure
from bpm_cli.sections import ReportSection, describe, tails

_DRAWS = 2000
"""Of theta, for the quantiles of willingness to pay."""
_PEOPLE = 500
"""New ones at each of those draws."""
_LEVELS = 5, 25, 50, 75, 95, 2.5, 97.5
_RARE = 0.005
_MOST_REPLICATED_VALUES = 2_000_000


def willingness_to_pay(
    tastes: Tastes, price: int, posterior: Posterior, generator: np.random.Generator
) -> ReportSection:
    """A ratio to a normal taste has no mean, so there are only quantiles."""
    normals = generator.standard_normal((_DRAWS, tastes.varying, _PEOPLE // 2 if tastes.varying else 1))
    people = np.array(
        [  # Mirrored pairs keep the simulation's own noise out of the interval of the median.
            tastes.of_people(theta, tastes.population.at(theta).factor @ np.hstack([each, -each]))
            for theta, each in zip(posterior.some(_DRAWS), normals, strict=True)
        ]
    )
    name, prices = tastes.names[price], people[..., [price]]
    ratios = -np.delete(people, price, axis=-1) / prices
    table = pd.DataFrame({"term": np.delete(tastes.names, price)})
    table[[f"q{level}" for level in _LEVELS]] = np.percentile(ratios, _LEVELS, axis=(0, 1)).T
    table[["median_q2.5", "median_q97.5"]] = np.percentile(np.median(ratios, axis=1), [2.5, 97.5], axis=0).T
    caption = f"What a new person would give in {name} for one more unit of each term: median and 95% interval."
    if _RARE < (share := (prices > 0).mean()) < 1 - _RARE:
        caption += (
            f" The taste for {name} is positive for {share:.1%} of people, so the outer quantiles mean little; "
            f"--negative {name} keeps it below zero."
        )
    return ReportSection("willingness_to_pay", "Willingness to pay", caption, table, "intervals", "term", name)


def predictive_check(
    offers: Offers, tastes: Tastes, posterior: Posterior, generator: np.random.Generator
) -> ReportSection:
    utilities, situations, people = offers.utilities(tastes), offers.situations, len(offers.labels)
    typical = tastes.of_people(posterior.theta.mean(axis=0), np.zeros((tastes.varying, people)))
    chances = situations.log_chances(utilities(typical))
    tenths, bins = np.unique(np.quantile(chances, np.arange(1, 10) / 10).searchsorted(chances), return_inverse=True)
    count = int(np.clip(_MOST_REPLICATED_VALUES / len(bins), 20, 300))
    chosen = (
        situations.draw(utilities(tastes.of_strangers(theta, people, generator)), generator)
        for theta in posterior.some(count)
    )
    shares = np.array([np.bincount(bins, each) for each in (offers.design.response, *chosen)]) / np.bincount(bins)
    title = "Share chosen, by tenth of the chance at the mean tastes"
    table = pd.DataFrame(
        {"check": title, "bin": (tenths + 1).astype(str), "observed": shares[0], **describe(shares[1:])}
        | tails(shares[1:])
    )
    caption = (
        f"The data beside {count} sets of choices simulated from the fit, by new people with the same offers. "
        "Points far outside their bars suggest a missing term, or tastes that are not normal."
    )
    failure = predictive_failure(table, shares[1:], 1 / np.bincount(bins))
    return ReportSection(
        "predictive_check", "Posterior predictive check", caption, table, "intervals", "bin", "", "check", failure
    )
