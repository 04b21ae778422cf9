"""Each observed value as the twisting function sees it: as one or two sites, which are normal pseudo-observations.

A site has a value, a mean that depends on the states, and a variance that is a quadratic in that mean. They are chosen
so that (value - mean) / variance is the slope of the true log density. Where an sd itself depends on the states, a
second site observes its logarithm: with r the standardised residual, the slope along that is r^2 - 1. A mean that is
exponential in real states is observed on the log scale, since its tangent would send an update far past the data.
"""

from collections.abc import Collection
from typing import NamedTuple

from bpm_cli.expressions.graph import Graph
from bpm_cli.models.dynamics.observations import DISTRIBUTIONS
from bpm_cli.models.dynamics.system import Observation


class _Located(NamedTuple):
    """A distribution that is normal, or nearly, about a location."""

    value: str
    location: str
    scale: str
    weight: str = "1"
    """Of the squared residual r2, as in iteratively reweighted least squares."""


_LOCATED = {
    "normal": _Located("y", "mean", "sd"),
    "rounded_normal": _Located("y", "mean", "sqrt(sd^2 + 1 / 12)"),
    "log_normal": _Located("log(y)", "mu", "sd"),
    "student_t": _Located("y", "location", "scale", "(df + 1) / (df + r2)"),
}


class Observed(NamedTuple):
    """Expressions. A site is its value, its mean, and the three coefficients of its variance."""

    density: int
    """The log density, which is NaN for illegal arguments."""
    rough_density: int
    """Its softened form."""
    plain_site: list[int]
    """The value as it is, with its own mean and variance."""
    sites: list[list[int]]


def observed(graph: Graph, observation: Observation, linear: Collection[str]) -> Observed:
    """`linear` are the states that change by sums, and not by ratios."""
    distribution = DISTRIBUTIONS[observation.distribution]
    y = graph.symbol("column", observation.column)
    given = observation.arguments | {"y": y}
    soft = {
        name: graph.fill(text, given) for name, text in zip(distribution.arguments, distribution.softened, strict=True)
    }
    exact = f"where({distribution.valid}, {distribution.log_density}, 0 / 0)"
    softened = graph.apply(
        "-", graph.fill(distribution.log_density, given | soft), graph.fill(distribution.shortfall, given)
    )
    plain = [y, observation.mean, *(graph.fill(text, given) for text in distribution.variance)]
    if observation.distribution in _LOCATED:
        sites = _located_sites(graph, _LOCATED[observation.distribution], given)
    else:
        sites = [plain]
    if _is_exponential(graph, sites[0][1], linear):
        sites[0] = _on_log_scale(graph, sites[0])
    return Observed(
        density=graph.fill(f"where(y == y, {exact}, 0)", given),
        rough_density=graph.fill("where(y == y, softened, 0)", {"y": y, "softened": softened}),
        plain_site=plain,
        sites=sites,
    )


def _is_exponential(graph: Graph, mean: int, linear: Collection[str]) -> bool:
    """Whether it reads only linear states, and is made of their exponentials by sums, products and quotients."""

    def is_made_so(index: int) -> bool:
        operation, arguments, _ = graph.nodes[index]
        if "state" not in graph.kinds[index] or operation == "exp":
            return True
        return operation in ("+", "*", "/") and all(map(is_made_so, arguments))

    states = graph.names([mean], "state")
    return bool(states) and set(states) <= set(linear) and is_made_so(mean)


def _on_log_scale(graph: Graph, site: list[int]) -> list[int]:
    """The step to the value is log(value / mean), or linear if that is not defined, and the slope stays as it was."""
    parts = dict(zip(("v", "m", "constant", "linear", "square"), site, strict=True))
    parts["m"] = graph.fill("where(abs(m) < 1e-150, 1e-150, m)", parts)
    parts["e"] = graph.fill("v / m - 1", parts)
    parts["shortening"] = graph.fill("where(e > -1 & abs(e) > 1e-6, log(v / m) / e, 1)", parts)
    texts = "log(abs(m)) + e * shortening", "log(abs(m))", "shortening * ((constant / m + linear) / m + square)"
    return [*(graph.fill(text, parts) for text in texts), graph.number(0), graph.number(0)]


def _located_sites(graph: Graph, located: _Located, given: dict[str, int]) -> list[list[int]]:
    value, location, scale = (graph.fill(text, given) for text in (located.value, located.location, located.scale))
    parts = {"v": value, "m": location, "s": scale}
    parts["r2"] = graph.fill("((v - m) / s)^2", parts)
    parts["w"] = graph.fill(located.weight, given | parts)
    zero = graph.number(0)
    sites = [[value, location, graph.fill("s^2 / w", parts), zero, zero]]
    if "state" in graph.kinds[scale]:
        # The precision is halfway between the observed information, 2 r^2, and the expected, 2.
        texts = "log(s) + (w * r2 - 1) / (w * r2 + 1)", "log(s)", "1 / (w * r2 + 1)"
        sites.append([*(graph.fill(text, parts) for text in texts), zero, zero])
    return sites
