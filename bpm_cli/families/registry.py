"""The families by name, and how R's users write them."""

import re
from difflib import get_close_matches
from importlib import import_module
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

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
_ALIASES |= {"t": "student", "negbin": "negative_binomial", "nb": "negative_binomial", "betar": "beta_family"}
_ALIASES |= {"log_normal": "lognormal", "truncated_negative_binomial": "truncated_nbinom2"}

_NEAREST = {
    "quasipoisson": "has no likelihood. nbinom1 has the same variance",
    "quasibinomial": "has no likelihood. betabinomial allows for the extra variance",
    **dict.fromkeys(["zero_inflated_poisson", "zip", "zipoisson"], 'is written poisson with --zi "~ 1"'),
    **dict.fromkeys(["zero_inflated_negbinomial", "zinb", "zinegbin"], 'is written nbinom2 with --zi "~ 1"'),
    "zero_inflated_binomial": 'is written binomial with --zi "~ 1"',
    "zero_inflated_beta_binomial": 'is written betabinomial with --zi "~ 1"',
    "zero_inflated_beta": 'is written beta_family with --zi "~ 1"',
    "hurdle_poisson": 'is written truncated_poisson with --zi "~ 1"',
    "hurdle_negbinomial": 'is written truncated_nbinom2 with --zi "~ 1"',
    "hurdle_lognormal": 'is written lognormal with --zi "~ 1"',
    "hurdle_gamma": 'is written Gamma(link = "log") with --zi "~ 1"',
    "zigamma": 'is written Gamma(link = "log") with --zi "~ 1"',
    **dict.fromkeys(["tweedie", "tw"], 'is not supported. The nearest is Gamma(link = "log") with --zi "~ 1"'),
    "inverse_gaussian": 'is not supported. The nearest are lognormal and Gamma(link = "log")',
    "exponential": "is not supported. It is weibull with a shape of 1",
    "geometric": "is not supported. It is nbinom2 with a shape of 1",
    "truncated_nbinom1": "is not supported. The nearest is truncated_nbinom2",
    **dict.fromkeys(
        ["ordbeta", "zero_one_inflated_beta"], 'is not supported. The nearest is beta_family, with --zi "~ 1" for zeros'
    ),
    **dict.fromkeys(
        ["skew_normal", "skewnormal", "exgaussian", "shifted_lognormal", "frechet"],
        "is not supported. For a positive response, the nearest is lognormal",
    ),
    **dict.fromkeys(["ordinal", "ocat"], "is written cumulative"),
    **dict.fromkeys(["logistic", "logit"], "is written binomial"),
    **{link: f'is a link. Write binomial(link = "{link}")' for link in ("probit", "cloglog")},
    "nbinom12": "is not a family here. Use nbinom2, or nbinom1 for a linear variance",
    **dict.fromkeys(["truncated_compois", "truncated_genpois"], "is not supported. The nearest is truncated_nbinom2"),
    "cox": "is not supported. The nearest is weibull, with the response written as time | cens(column)",
    "choice": "takes no link, and is for mixed models only. Write plain choice, under kind panel",
    **dict.fromkeys(["compois", "genpois", "com_poisson"], "is not supported. For extra variance, use nbinom1"),
    **dict.fromkeys(["sratio", "cratio", "acat"], "is not supported. For an ordered response, use cumulative"),
    **dict.fromkeys(["categorical", "multinomial"], "is not supported. Use choice, with a row for each alternative"),
}
"""Families of other packages, for which the nearest spelling would mislead."""
_SPECIAL_CASES = ("exponential", "geometric", "categorical", "multinomial")
"""Those that are not supported by name, but whose advice gives the same model."""

_LEAST_LIKENESS = 0.8
"""A word that is one or two letters from a name passes, and one that only shares a stem with it does not."""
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
    by_word = {name.lower(): name for name in FAMILIES} | _ALIASES
    if word in _NEAREST:
        raise ValueError(f"names {written}, which {_instead(word)}")
    if word not in by_word:
        raise ValueError(f"names an unknown family, '{written}'. {_advice(word)}")
    module, _, name = FAMILIES[by_word[word]].partition(".")
    return getattr(import_module(f"bpm_cli.families.{module}"), name)


def _instead(word: str) -> str:
    advice = _NEAREST[word]
    is_substitute = advice.startswith(("is not", "has no")) and word not in _SPECIAL_CASES
    return f"{advice}. That is a different model" if is_substitute else advice


def _advice(word: str) -> str:
    """Only a slip of the fingers gets a guess, since families with like names can be very different models."""
    names = [*FAMILIES, "choice"]
    spellings = {name.lower(): name for name in (*_NEAREST, *_ALIASES, *names)}
    for near in get_close_matches(word, spellings, n=1, cutoff=_LEAST_LIKENESS):
        is_family = spellings[near] in (*names, *_ALIASES)
        return f"Did you mean '{spellings[near]}'?" if is_family else f"If you mean {near}, that {_instead(near)}."
    return f"Choose from: {', '.join(names)}."


FamilyField = Annotated[Family, PlainValidator(parse_family), PlainSerializer(str), WithJsonSchema({"type": "string"})]
