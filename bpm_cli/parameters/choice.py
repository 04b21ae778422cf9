"""Which of a config's priors is each parameter's.

The most specific key wins: the parameter's own name, then the name of its term, then the class `b`, then its own class.
"""

import re
from collections.abc import Mapping, Sequence

from bpm_cli.errors import InputError, suggestion
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior, parse_prior

_CLASSES = ("coefficients", "sd", "cor", "sds", "cortime")
"""Any model accepts these and `b`, so that one set of priors can serve several models."""
_CORRELATION_CLASSES = ("cor", "cortime")
_LEVEL = re.compile(r"\[(?:(?!\]:).)*\](?=:|$)", re.DOTALL)
"""What tells a term's columns apart, such as `[T.high]`. A level's own label may have brackets."""


def choose_priors(parameters: Sequence[Parameter], given: Mapping[str, Prior]) -> dict[str, Prior]:
    names = [parameter.name for parameter in parameters]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The model has two parameters named '{name}'. Rename the column or term.")
    keys = prior_keys(parameters)
    known = list(dict.fromkeys([*names, *(key for each in keys for key in each), "b", *_CLASSES]))
    for key in given:
        if key not in known:
            raise InputError(f"priors: the model has no parameter or class '{key}'. {suggestion(key, known)}")
    chosen = {}
    for parameter, own in zip(parameters, keys, strict=True):
        prior = next((given[key] for key in own if key in given), None) or parse_prior(parameter.prior)
        if prior.family == "lkj" and parameter.group not in _CORRELATION_CLASSES:
            raise InputError(f"priors: lkj is for correlations, and {parameter.name} is not one.")
        chosen[parameter.name] = prior
    return chosen


def prior_keys(parameters: Sequence[Parameter]) -> list[list[str]]:
    """For each parameter, the keys that cover it, the most specific first.

    In a model that has a parameter or a term named `b`, that key means it alone.
    """
    names = {parameter.name for parameter in parameters}
    terms = [_LEVEL.sub("", parameter.name) for parameter in parameters]
    has_class_b = "b" not in terms
    found = []
    for parameter, term in zip(parameters, terms, strict=True):
        keys = [parameter.name]
        if parameter.group in (None, "coefficients") and term not in names and term not in _CLASSES:
            keys.append(term)
        is_intercept = parameter.is_intercept or term == "Intercept"
        if has_class_b and parameter.group == "coefficients" and not is_intercept:
            keys.append("b")
        if parameter.group:
            keys.append(parameter.group)
        found.append(keys)
    return found
