"""Priors as users write them, such as `normal(0, 10)` or `{prior: "normal(0, 10)", low: 0, start: 1}`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bpm_cli.errors import suggestion
from bpm_cli.spec.fields import to_number, to_word

ARGUMENTS = {
    "normal": ("mean", "sd"),
    "student_t": ("df", "location", "scale"),
    "cauchy": ("location", "scale"),
    "half_normal": ("scale",),
    "half_cauchy": ("scale",),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "inverse_gamma": ("shape", "scale"),
    "log_normal": ("mu", "sigma"),
    "beta": ("a", "b"),
    "uniform": ("low", "high"),
    "log_uniform": ("low", "high"),
    "flat": (),
    "lkj": ("eta",),
    "constant": ("value",),
}
_ANY_SIGN = {"mean", "location", "mu", "low", "high", "value"}
_KEYS = ("prior", "low", "high", "start")


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...] = ()
    centred: bool = False
    """Whether it is the prior of the parameter as it would be if the covariates were centred."""
    low: float = -math.inf
    high: float = math.inf
    """The bounds that the user truncates it to. A `normal` prior that has one is no Gaussian: see `is_truncated`."""
    start: float | None = None
    """The user's own guess, from which the search for the mode sets out."""

    def __str__(self) -> str:
        extras = [f"{key} {_spelt(value)}" for key, value in self._extras.items()]
        return f"{self._text} with {', '.join(extras)}" if extras else self._text

    def as_written(self) -> str | dict[str, str | float]:
        """As a config holds it."""
        return {"prior": self._text, **self._extras} if self._extras else self._text

    @property
    def _text(self) -> str:
        numbers = ", ".join(map(_spelt, self.arguments))
        text = f"{self.family}({numbers})" if numbers else self.family
        return f"centred({text})" if self.centred else text

    @property
    def _extras(self) -> dict[str, float]:
        values = {"low": self.low, "high": self.high, "start": self.start}
        return {key: value for key, value in values.items() if value is not None and math.isfinite(value)}

    @property
    def is_constant(self) -> bool:
        return self.family == "constant"

    @property
    def is_truncated(self) -> bool:
        return self.support != self._family_support

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._family_support
        return max(low, self.low), min(high, self.high)

    @property
    def _family_support(self) -> tuple[float, float]:
        match self.family:
            case "normal" | "student_t" | "cauchy" | "flat":
                return -math.inf, math.inf
            case "uniform" | "log_uniform" | "constant" if self.arguments:
                return self.arguments[0], self.arguments[-1]
            case "beta":
                return 0.0, 1.0
            case "lkj":
                return -1.0, 1.0
        return 0.0, math.inf

    def distribution(self, low: float, high: float) -> Any:
        """SciPy's distribution for a parameter within these bounds, untruncated; None if improper or constant."""
        from scipy import stats

        first, second, third = (*self.arguments, 0.0, 0.0, 0.0)[:3]
        bounded = math.isfinite(high - low)
        return {
            "normal": lambda: stats.norm(first, second),
            "student_t": lambda: stats.t(first, second, third),
            "cauchy": lambda: stats.cauchy(first, second),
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
            "constant": lambda: None,
        }[self.family]()


def _spelt(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def parse_prior(written: Any) -> Prior:
    """Read a prior, or raise ValueError with the form that was expected."""
    if isinstance(written, Prior):
        return written
    if isinstance(written, Mapping):
        return _from_keys(written)
    return _from_text(written)


def _from_keys(entry: Mapping[Any, Any]) -> Prior:
    for key in entry:
        if key not in _KEYS:
            raise ValueError(f"has an unknown key, '{key}'. {suggestion(str(key), _KEYS)}")
    if entry.get("prior") is None:
        raise ValueError("needs the key prior, as in {prior: 'normal(0, 10)', low: 0, start: 1}")
    prior = replace(
        _from_text(entry["prior"]),
        low=_bound(entry.get("low"), -math.inf),
        high=_bound(entry.get("high"), math.inf),
        start=None if entry.get("start") is None else to_number(entry["start"]),
    )
    if prior.low >= prior.high:
        raise ValueError(f"needs low below high, not {prior.low:g} and {prior.high:g}")
    low, high = prior.support
    if prior.is_constant:
        if low > high:
            raise ValueError(f"is fixed at {prior.arguments[0]:g}, which its own low or high rules out")
        return Prior(prior.family, prior.arguments)
    if low >= high:
        raise ValueError(f"has a low or a high that leaves {entry['prior']} no mass")
    if prior.start is not None and not low < prior.start < high:
        raise ValueError(f"has a start, {prior.start:g}, that its prior or its bounds rule out")
    return prior


def _bound(value: Any, unbounded: float) -> float:
    return unbounded if value in (None, unbounded) else to_number(value)


def _from_text(text: Any) -> Prior:
    if isinstance(text, str) and (inner := re.fullmatch(r"\s*cent(?:red|ered)\s*\((.{,200})\)\s*", text, re.I)):
        prior = _from_text(inner[1])
        if prior.is_constant:
            raise ValueError(f"cannot centre a constant. Write {prior}")
        return replace(prior, centred=True)
    found = re.fullmatch(r"\s*([A-Za-z_-]+)\s*(?:\(([^()]*)\))?\s*", text) if isinstance(text, str) else None
    if found is None:
        raise ValueError(f"must be a prior such as 'normal(0, 10)', not {text!r:.60}")
    family = to_word(found[1])
    if family not in ARGUMENTS:
        raise ValueError(f"names an unknown prior, '{found[1]}'. {suggestion(family, ARGUMENTS)}")
    names = ARGUMENTS[family]
    form = f"{family}({', '.join(names)})" if names else family
    parts = found[2].split(",") if found[2] and found[2].strip() else []
    if family == "log_uniform" and not parts:
        return Prior(family)
    if len(parts) != len(names):
        raise ValueError(f"must be written {form}, not {text!r}")
    values = tuple(to_number(part.strip()) for part in parts)
    for name, value in zip(names, values, strict=True):
        if value <= 0 and (name not in _ANY_SIGN or family == "log_uniform"):
            raise ValueError(f"needs a positive {name} in {form}, not {text!r}")
    if names == ("low", "high") and values[0] >= values[1]:
        raise ValueError(f"needs low below high in {form}, not {text!r}")
    return Prior(family, values)


_NUMBER = {"type": "number"}
_KEYED_SCHEMA = {
    "type": "object",
    "properties": {"prior": {"type": "string"}, "low": _NUMBER, "high": _NUMBER, "start": _NUMBER},
    "required": ["prior"],
    "additionalProperties": False,
}
PriorField = Annotated[
    Prior,
    PlainValidator(parse_prior),
    PlainSerializer(Prior.as_written),
    WithJsonSchema({"anyOf": [{"type": "string"}, _KEYED_SCHEMA]}),
]
