"""Priors as users write them, such as `normal(0, 10)`."""

import math
import re
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bpm_cli.errors import suggestion
from bpm_cli.spec.fields import to_number, to_word

ARGUMENTS = {
    "normal": ("mean", "sd"),
    "student_t": ("df", "location", "scale"),
    "half_normal": ("scale",),
    "half_cauchy": ("scale",),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "inverse_gamma": ("shape", "scale"),
    "log_normal": ("mu", "sigma"),
    "beta": ("a", "b"),
    "uniform": ("low", "high"),
    "log_uniform": (),
    "flat": (),
    "lkj": ("eta",),
}
_ANY_SIGN = {"mean", "location", "mu", "low", "high"}


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...] = ()
    centred: bool = False
    """Whether it is the prior of the parameter as it would be if the covariates were centred."""

    def __str__(self) -> str:
        numbers = ", ".join(repr(float(value)).removesuffix(".0") for value in self.arguments)
        text = f"{self.family}({numbers})" if numbers else self.family
        return f"centred({text})" if self.centred else text

    @property
    def support(self) -> tuple[float, float]:
        match self.family:
            case "normal" | "student_t" | "flat":
                return -math.inf, math.inf
            case "uniform":
                return self.arguments[0], self.arguments[1]
            case "beta":
                return 0.0, 1.0
            case "lkj":
                return -1.0, 1.0
        return 0.0, math.inf

    def distribution(self, low: float, high: float) -> Any:
        """SciPy's distribution for a parameter within these bounds, untruncated; None if it is improper."""
        from scipy import stats

        first, second, third = (*self.arguments, 0.0, 0.0, 0.0)[:3]
        bounded = math.isfinite(high - low)
        return {
            "normal": lambda: stats.norm(first, second),
            "student_t": lambda: stats.t(first, second, third),
            "half_normal": lambda: stats.halfnorm(scale=first),
            "half_cauchy": lambda: stats.halfcauchy(scale=first),
            "exponential": lambda: stats.expon(scale=1 / first),
            "gamma": lambda: stats.gamma(first, scale=1 / second),
            "inverse_gamma": lambda: stats.invgamma(first, scale=second),
            "log_normal": lambda: stats.lognorm(second, scale=math.exp(first)),
            "beta": lambda: stats.beta(first, second),
            "uniform": lambda: stats.uniform(first, second - first),
            "log_uniform": lambda: stats.loguniform(low, high) if bounded and low > 0 else None,
            "flat": lambda: stats.uniform(low, high - low) if bounded else None,
            "lkj": lambda: stats.beta(first, first, loc=-1, scale=2),
        }[self.family]()


def parse_prior(text: Any) -> Prior:
    """Read a prior, or raise ValueError with the form that was expected."""
    if isinstance(text, Prior):
        return text
    if isinstance(text, str) and (inner := re.fullmatch(r"\s*cent(?:red|ered)\s*\((.{,200})\)\s*", text, re.I)):
        return replace(parse_prior(inner[1]), centred=True)
    found = re.fullmatch(r"\s*([A-Za-z_-]+)\s*(?:\(([^()]*)\))?\s*", text) if isinstance(text, str) else None
    if found is None:
        raise ValueError(f"must be a prior such as 'normal(0, 10)', not {text!r:.60}")
    family = to_word(found[1])
    if family not in ARGUMENTS:
        raise ValueError(f"names an unknown prior, '{found[1]}'. {suggestion(family, ARGUMENTS)}")
    names = ARGUMENTS[family]
    form = f"{family}({', '.join(names)})" if names else family
    parts = found[2].split(",") if found[2] and found[2].strip() else []
    if len(parts) != len(names):
        raise ValueError(f"must be written {form}, not {text!r}")
    values = tuple(to_number(part.strip()) for part in parts)
    for name, value in zip(names, values, strict=True):
        if value <= 0 and name not in _ANY_SIGN:
            raise ValueError(f"needs a positive {name} in {form}, not {text!r}")
    if family == "uniform" and values[0] >= values[1]:
        raise ValueError(f"needs low below high in {form}, not {text!r}")
    return Prior(family, values)


PriorField = Annotated[Prior, PlainValidator(parse_prior), PlainSerializer(str), WithJsonSchema({"type": "string"})]
