"""What brms says in its formula or in a family's name, and a config says in keys of its own."""

import re
from collections.abc import Mapping
from typing import Any

from bpm_cli.formulas.formula import split_outside

_WITH_ZEROS = {
    "zero_inflated_poisson": "poisson",
    "zero_inflated_negbinomial": "negative_binomial",
    "zero_inflated_binomial": "binomial",
    "zero_inflated_beta_binomial": "betabinomial",
    "zero_inflated_beta": "beta_family",
    "hurdle_poisson": "truncated_poisson",
    "hurdle_negbinomial": "truncated_nbinom2",
    "hurdle_lognormal": "lognormal",
    "hurdle_gamma": "Gamma",
}
_KEYS = {"zi": "zi", "hu": "zi", "sigma": "dispersion", "shape": "dispersion", "phi": "dispersion"}


def translated(section: Mapping[str, Any]) -> tuple[dict[str, Any], str | None]:
    """A `model` section without `bf()` or brms's families of zeros, and the dispersion that `bf()` named, if any.

    Raises a ValueError that says what to write instead.
    """
    values, dispersion = dict(section), None
    formula, family = values.get("formula"), values.get("family")
    if isinstance(formula, str) and (
        call := re.fullmatch(r"\s*(?:brms::)?(?:bf|brmsformula) ?\((.*)\)\s*", formula, re.S)
    ):
        pieces = split_outside(call[1], ",")
        values["formula"] = pieces[0]
        for piece in pieces[1:]:
            name, _, terms = (text.strip() for text in piece.partition("~"))
            if name not in _KEYS or not terms:
                raise ValueError(
                    f"`{piece[:60]}` is not supported in bf(). After the main formula it takes those of "
                    f"{', '.join(_KEYS)}. Give the family with --family, and a nonlinear model as a PanelModel"
                )
            if values.get(key := _KEYS[name]) is not None:
                raise ValueError(f"the terms of {name} are given twice. Give them once, in bf() or as {key}")
            values[key], dispersion = f"~ {terms}", name if key == "dispersion" else dispersion
    named = (
        re.fullmatch(r"""\s*["']?(?:brms::)?(\w+)["']?\s*(\(.*\))?\s*""", family) if isinstance(family, str) else None
    )
    if named and named[1] in _WITH_ZEROS:
        link = named[2] if (named[2] or "").strip("() ") else "(log)" * (named[1] == "hurdle_gamma")
        values |= {"family": _WITH_ZEROS[named[1]] + link, "zi": values.get("zi") or "~ 1"}
    return values, dispersion
