"""The families by name, and how R's users write them."""

import re
from importlib import import_module
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bpm_cli.errors import suggestion
from bpm_cli.families.base import Family

FAMILIES = {
    "bernoulli": "binomial.Bernoulli",
    "beta_family": "beta.Beta",
    "betabinomial": "betabinomial.BetaBinomial",
    "binomial": "binomial.Binomial",
    "cumulative": "cumulative.Cumulative",
    "Gamma": "gamma.Gamma",
    "gaussian": "gaussian.Gaussian",
    "lognormal": "lognormal.Lognormal",
    "nbinom1": "nbinom1.Nbinom1",
    "negative_binomial": "negative_binomial.NegativeBinomial",
    "poisson": "poisson.Poisson",
    "student": "student.Student",
    "truncated_nbinom2": "truncated_nbinom2.TruncatedNbinom2",
    "truncated_poisson": "truncated_poisson.TruncatedPoisson",
    "volatility": "volatility.Volatility",
    "weibull": "weibull.Weibull",
}
"""Each family's file and class. Only the one in use is imported."""

_ALIASES = {"nbinom2": "negative_binomial", "negbinomial": "negative_binomial", "normal": "gaussian"}
_ALIASES |= {"beta": "beta_family", "beta_binomial": "betabinomial", "student_t": "student", "t_family": "student"}
_ALIASES |= {"log_normal": "lognormal", "truncated_negative_binomial": "truncated_nbinom2"}

_NEAREST = {
    "quasipoisson": "has no likelihood. nbinom1 has the same variance",
    "quasibinomial": "has no likelihood. betabinomial allows for the extra variance",
    "zero_inflated_poisson": 'is written poisson with --zi "~ 1"',
    "zero_inflated_negbinomial": 'is written nbinom2 with --zi "~ 1"',
    "zero_inflated_binomial": 'is written binomial with --zi "~ 1"',
    "zero_inflated_beta_binomial": 'is written betabinomial with --zi "~ 1"',
    "zero_inflated_beta": 'is written beta_family with --zi "~ 1"',
    "hurdle_poisson": 'is written truncated_poisson with --zi "~ 1"',
    "hurdle_negbinomial": 'is written truncated_nbinom2 with --zi "~ 1"',
    "hurdle_lognormal": 'is written lognormal with --zi "~ 1"',
    "hurdle_gamma": 'is written Gamma(link = "log") with --zi "~ 1"',
    "zigamma": 'is written Gamma(link = "log") with --zi "~ 1"',
    "tweedie": 'is not supported. The nearest is Gamma(link = "log") with --zi "~ 1"',
    "inverse_gaussian": 'is not supported. The nearest are lognormal and Gamma(link = "log")',
    "exponential": "is not supported. It is weibull with a shape of 1",
    "geometric": "is not supported. It is nbinom2 with a shape of 1",
    "truncated_nbinom1": "is not supported. The nearest is truncated_nbinom2",
    "ordbeta": 'is not supported. The nearest is beta_family, with --zi "~ 1" for zeros',
    "skew_normal": "is not supported. For a positive response, the nearest is lognormal",
    "ordinal": "is written cumulative",
    "logistic": "is written binomial",
    **dict.fromkeys(["compois", "genpois", "com_poisson"], "is not supported. For extra variance, use nbinom1"),
    **dict.fromkeys(["sratio", "cratio", "acat"], "is not supported. For an ordered response, use cumulative"),
    **dict.fromkeys(["categorical", "multinomial"], "is not supported. Use choice, with a row for each alternative"),
}
"""Families of other packages, for which the nearest spelling would mislead."""

_CALL = re.compile(r"""\s*["']?(?:\w+::)?([\w. -]+?)["']?\s*(?:\((.*)\))?\s*""", re.DOTALL)
_LINK = re.compile(r"""\s*(?:link\s*=\s*)?["']?([\w/^]+)["']?\s*""")


def parse_family(text: Any) -> Family:
    """Read `poisson` or `binomial(link = "probit")`, or raise ValueError with what to write instead."""
    if isinstance(text, Family):
        return text
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if call is None:
        raise ValueError(f'must be a family such as poisson or binomial(link = "probit"), not {text!r:.60}')
    kind = _family_class(call[1])
    if not (call[2] or "").strip():
        return kind(kind.links[0], bare=True)
    if (link := _LINK.fullmatch(call[2])) is None:
        raise ValueError(f'takes only a link, as in {kind.name}(link = "{kind.links[0]}"), not ({call[2]:.60})')
    if link[1].lower() not in kind.links:
        raise ValueError(f"has the link {link[1]}, which {kind.name} does not support. Use {' or '.join(kind.links)}")
    return kind(link[1].lower())


def _family_class(written: str) -> type[Family]:
    word = re.sub(r"[. -]", "_", written).lower()
    by_word = {name.lower(): name for name in FAMILIES}
    by_word |= {alias: name for alias, name in _ALIASES.items() if name in FAMILIES}
    if word in _NEAREST:
        raise ValueError(f"names {written}, which {_NEAREST[word]}")
    if word not in by_word:
        choices = [*FAMILIES, "choice", *(alias for alias in by_word if alias in _ALIASES)]
        raise ValueError(f"names an unknown family, '{written}'. {suggestion(written, choices)}")
    module, _, name = FAMILIES[by_word[word]].partition(".")
    return getattr(import_module(f"bpm_cli.families.{module}"), name)


FamilyField = Annotated[Family, PlainValidator(parse_family), PlainSerializer(str), WithJsonSchema({"type": "string"})]
