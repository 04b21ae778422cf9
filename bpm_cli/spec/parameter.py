"""A parameter as a model or a family declares it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from bpm_cli.errors import InputError
from bpm_cli.spec.priors import Prior


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior | str
    """The default, which a config's `priors` may replace."""
    low: float = -math.inf
    high: float = math.inf
    """The bounds that the model itself needs. A prior is truncated to them, and may narrow them."""
    group: str | None = None
    """The class that `priors` may name instead, such as `coefficients`, `sd` or `cor`."""
    start: float | None = None
    """A guess at theta, from which the mode is sought. Default: the middle of the prior."""
    times: str | None = None
    """An earlier, positive parameter. Chains then move on the log of the product, to straighten a ridge."""
    lkj_excess: float = 0.0
    """For a partial correlation, what is added to the eta of the matrix's LKJ prior to give its own."""
    after: str | None = None
    """An earlier parameter that this one exceeds, as a threshold exceeds the one before."""
    centre: Mapping[str, float] = field(default_factory=dict)
    """Weights of other parameters. A prior written `centred(...)` is on this one plus their weighted sum."""
    knee: tuple[float, float] | None = None
    """For an sd that may be near zero, (s, k): it is s sinh(k softplus(position)). The position is then like its log
    above s and below k s, but like the sd itself between, so a posterior that is flat down to zero has a short tail."""
    is_intercept: bool = False
    """For an intercept that has another name, so that the class `b` leaves it out."""


def check_simulated(parameters: Iterable[Parameter], truth: Mapping[str, float]) -> None:
    """Refuse true values that are outside the model's own bounds. An sd of zero simulates no effects."""
    for each in parameters:
        value = truth[each.name]
        low = truth[each.after] if each.after else each.low
        if not (low < value < each.high or (each.group in ("sd", "sds") and value == 0)):
            bounds = f"above {low:g}" + (f" and below {each.high:g}" if each.high < math.inf else "")
            raise InputError(f"data.simulate.parameters: {each.name} must be {bounds}.")
