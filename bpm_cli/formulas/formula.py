"""The text of a formula, taken apart without running any of it.

Each variable (a column, or a call such as `log(x + 1)`) is parsed to a syntax tree and checked against the
allowed transforms. What is left is pure formula algebra over the placeholders `v0`, `v1`, ..., and that
is all that formulaic, which would evaluate any Python it is given, ever sees.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NoReturn

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.expressions.parser import NAME
from bpm_cli.formulas.functions import refusal
from bpm_cli.formulas.transforms import Variable, parse_variable

LONGEST_FORMULA = 20_000
DEEPEST_BRACKETS = 20

_TOKEN = re.compile(rf"`[^`]+`|(?:\w+::)?{NAME}|\d[\w.]*|\*\*|\|\||%in%|\S")
_BRACKET = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""")
_OPERATORS = {"+", "-", "*", "**", "^", ":", "/", "%in%", "(", ")", "|", "||", "~"}
_ADDITIONS = {"trials": "trials", "weights": "weights", "cens": "censoring", "se": "se"}
_NEAREST_ADDITION = {
    "rate": "For an exposure add the term offset(log(exposure)).",
    "trunc": "For counts without zeros use family truncated_poisson or truncated_nbinom2.",
}
_STRUCTURES = {"us": "|", "diag": "||"}
"""glmmTMB's names for the two covariance structures."""
_PLACEHOLDER = re.compile(r"v\d+")
_EXAMPLE = "such as `y ~ x + (1 | group)`"
BARS = (
    f"random effects are added in brackets of their own, {_EXAMPLE}. A formula in two parts is not supported: for "
    "mlogit's `price | income` write `price + mode + mode:income`, and for pscl's zeros use --zi."
)

Tokens = list[str]


@dataclass(frozen=True)
class RandomTerms:
    """One `(terms | group)`, after `a/b` has been written out."""

    terms: Tokens
    group: tuple[str, ...]
    """The columns whose combinations are the groups."""
    independent: bool
    """Whether it was written with `||`."""
    called: str | None = None
    """If a call such as `gr(g, cov = A)` stood for the group: the name that its effects go by."""

    @property
    def name(self) -> str:
        return self.called or ":".join(self.group)


@dataclass(frozen=True)
class Specials:
    """What is needed by the calls, such as `s(log(x))`, that were taken out of a formula."""

    inputs: Sequence[str] = ()
    """The variables that they read, such as `log(x)`."""
    parts: Sequence[tuple[str, str]] = ()
    """Each `(terms | group)` whose group stood in a call, and the name that its effects go by."""


@dataclass
class Formula:
    """A formula's parts. Terms are lists of operators and of placeholders, the keys of `variables`."""

    text: str
    conventions: Conventions = CURRENT
    variables: dict[str, Variable] = field(default_factory=dict)
    response: str = ""
    modifiers: dict[str, str] = field(default_factory=dict)
    """The variables that are the response's `failures`, `trials`, `weights`, `censoring` or `se`."""
    se_with_sigma: bool = False
    """Whether it has `se(s, sigma = TRUE)`."""
    fixed: Tokens = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    random: list[RandomTerms] = field(default_factory=list)
    further: dict[str, Tokens] = field(default_factory=dict)
    """The terms of `zi` and `dispersion`."""
    inputs: dict[str, Tokens] = field(default_factory=dict)
    """By its text, each input of the `Specials` as a term of its own, with a column for every level of a factor."""
    has_bare_bar: bool = False
    """Whether a whole side was taken as one `(terms | group)`, for want of brackets."""
    logical_columns: set[str] = field(default_factory=set)
    """Those that the fitted table holds as true and false."""
    date_columns: dict[str, str | None] = field(default_factory=dict)
    """Those that are read as dates, each with its `Dates.zone`."""

    @property
    def group(self) -> list[str]:
        """Every column that labels groups."""
        return list(dict.fromkeys(name for part in self.random for name in part.group))

    @property
    def terms(self) -> list[str]:
        """Every variable that stands in a term."""
        sums = [self.fixed, *(part.terms for part in self.random), *self.further.values(), *self.inputs.values()]
        return placeholders([token for tokens in sums for token in tokens])

    def add(self, text: str, expression: bool = False) -> str:
        """The placeholder of a column or call, or with `expression` of any arithmetic."""
        try:
            variable = parse_variable(text.strip(), expression, self.conventions)
        except InputError as error:
            self.refuse(str(error))
        key = next((key for key, known in self.variables.items() if known.name == variable.name), None)
        self.variables[key := key or f"v{len(self.variables)}"] = variable
        return key

    def refuse(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        raise InputError(f"In the formula `{shown}`: {problem}")

    def spelt(self, tokens: Tokens) -> str:
        text = " ".join(self.variables[token].name if token in self.variables else token for token in tokens)
        return text.replace("( ", "(").replace(" )", ")").replace(" : ", ":")


def placeholders(tokens: Tokens) -> list[str]:
    return list(dict.fromkeys(filter(_PLACEHOLDER.fullmatch, tokens)))


def signed_terms(tokens: Tokens) -> list[tuple[str, Tokens]]:
    """The parts between the `+` and `-` signs that stand outside all brackets, each with its sign."""
    terms: list[tuple[str, Tokens]] = [("+", [])]
    depth = 0
    for token in tokens:
        depth += (token == "(") - (token == ")")
        if depth == 0 and token in ("+", "-"):
            terms.append((token, []))
        else:
            terms[-1][1].append(token)
    return terms if terms[0][1] else terms[1:]


def split_outside(text: str, mark: str) -> list[str]:
    """The text between those marks that stand outside all brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for found in re.finditer(rf"{_BRACKET.pattern}|{re.escape(mark)}", text):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth == 0 and found[0] == mark:
            pieces.append(text[start : found.start()].strip())
            start = found.end()
    return [*pieces, text[start:].strip()]


def parse_formula(
    text: str,
    grouped: bool,
    options: Mapping[str, str | None] | None = None,
    conventions: Conventions = CURRENT,
    specials: Specials | None = None,
) -> Formula:
    """`options` may hold `trials`, `weights`, `offset`, `zi` and `dispersion`, as a config spells them."""
    formula = Formula(" ".join(text.split()), conventions)
    given = {name: " ".join(value.split()) for name, value in (options or {}).items() if value is not None}
    if len(text) + sum(map(len, given.values())) > LONGEST_FORMULA:
        formula.refuse(f"it is longer than the limit of {LONGEST_FORMULA:,} characters.")
    sides = split_outside(formula.text, "~")
    if len(sides) == 1 and (wrapper := re.match(r"(bf|brmsformula) ?\(", formula.text)):
        formula.refuse(refusal(wrapper[1], wrapper[1]))
    if len(sides) != 2 or not all(sides):
        formula.refuse(f"write the response, one `~`, and then the terms, {_EXAMPLE} or `y ~ 1`.")
    _read_response(formula, sides[0])
    formula.fixed, formula.offsets, formula.random = _read_terms(formula, sides[1])
    _read_specials(formula, specials or Specials())
    if formula.random and not grouped:
        if formula.has_bare_bar:
            formula.refuse(BARS)
        formula.refuse("this kind of model takes no `(terms | group)` part. Remove it, or use kind: panel.")
    for name, value in given.items():
        _read_option(formula, name, value)
    for key in (formula.response, *formula.terms):
        if _is_offset(formula, key):
            formula.refuse("an offset is added on its own, as in `y ~ x + offset(log(exposure))`.")
    if formula.response in formula.terms:
        formula.refuse(f"the response '{formula.spelt([formula.response])}' is also a term. Remove it there.")
    return formula


def _read_specials(formula: Formula, specials: Specials) -> None:
    for text in specials.inputs:
        formula.inputs[text] = ["+", "0", "+", formula.add(text, expression=True)]
    for text, name in specials.parts:
        formula.random += [replace(part, called=name) for part in _read_terms(formula, text)[2]]


def _read_response(formula: Formula, text: str) -> None:
    response, *additions = split_outside(text, "|")
    if pair := re.fullmatch(r"cbind ?\((.*)\)", response):
        counts = split_outside(pair[1], ",")
        if len(counts) != 2:
            formula.refuse("cbind takes two columns: `cbind(successes, failures)`.")
        response = counts[0]
        formula.modifiers["failures"] = formula.add(counts[1], expression=True)
    formula.response = formula.add(response, expression=True)
    if not formula.variables[formula.response].reads:
        formula.refuse("the response uses no column.")
    for addition in (piece for each in additions for piece in split_outside(each, "+")):
        call = re.fullmatch(r"(?:resp_)?(\w+) ?\((.*)\)", addition)
        if not call or call[1] not in _ADDITIONS:
            formula.refuse(
                f"`{addition}` is not supported beside the response. After `|` may stand trials(n), weights(w), "
                f"se(s) and cens(column), joined by `+`. {_NEAREST_ADDITION.get(call[1] if call else '', '')}".strip()
            )
        argument, *further = split_outside(call[2], ",")
        if call[1] == "se" and further:
            sigma = re.fullmatch(r"(?:sigma ?= ?)?(TRUE|True|T|FALSE|False|F)", ",".join(further))
            if not sigma:
                formula.refuse("write se(s) for known standard errors, or se(s, sigma = TRUE) to add a residual sd.")
            formula.se_with_sigma = sigma[1].startswith("T")
        elif further:
            reason = ": intervals are not supported" if call[1] == "cens" else ""
            formula.refuse(f"{call[1]}() takes one column{reason}.")
        _set_modifier(formula, _ADDITIONS[call[1]], formula.add(argument, expression=True))


def _set_modifier(formula: Formula, name: str, key: str) -> None:
    if formula.modifiers.setdefault(name, key) != key or {"trials", "failures"} <= formula.modifiers.keys():
        what = "standard errors" if name == "se" else name
        formula.refuse(f"the {what} are given twice. Give them once, in the formula or as an option.")


def _read_option(formula: Formula, name: str, text: str) -> None:
    if name in ("trials", "weights"):
        _set_modifier(formula, name, formula.add(text if "`" in text else f"`{text}`"))
    elif name == "offset":
        key = formula.add(text if re.match(r"offset ?\(", text) else f"offset({text})")
        if key in formula.offsets:
            formula.refuse(f"`{formula.spelt([key])}` is also the option offset, so it would count twice.")
        formula.offsets.append(key)
    elif (terms := split_outside(text, "~")[-1]) == ".":
        if formula.random:
            formula.refuse(
                f"{name} is `{text}`, which in glmmTMB repeats the random effects too, and it takes none here. "
                f"Write the fixed terms: `~ {formula.spelt(formula.fixed).removeprefix('+ ') or 1}`."
            )
        formula.further[name] = formula.fixed
    elif (name, terms) not in (("zi", "0"), ("dispersion", "1")):
        formula.further[name], offsets, random = _read_terms(formula, terms)
        if offsets or random or not terms:
            formula.refuse(f"{name} is `{text}`, but takes only fixed terms, such as `~ 1` or `~ x + arm`.")


def _read_terms(formula: Formula, text: str) -> tuple[Tokens, list[str], list[RandomTerms]]:
    """The fixed terms, the offsets and the random parts of a sum."""
    tokens = _tokens(formula, text)
    _check_grammar(formula, tokens)
    if formula.conventions.parses_as_r:  # Formulaic's `b %in% a` would add the term a, and R's does not.
        if any(pair == ("%in%", "(") for pair in pairwise(tokens)):
            formula.refuse("write what follows %in% without brackets, as in `b %in% a:c`.")
        tokens = [":" if token == "%in%" else token for token in tokens]
    terms = signed_terms(tokens)
    if len(terms) == 1 and len(split_outside(text, "|")) > 1:
        terms = [("+", ["(", *tokens, ")"])]
        formula.has_bare_bar = True
    fixed: Tokens = []
    offsets, random = [], []
    for sign, term in terms:
        if "|" in term or "||" in term:
            random += _random_parts(formula, sign, term)
        elif sign == "+" and len(term) == 1 and term[0] in formula.variables and _is_offset(formula, term[0]):
            offsets.append(term[0])
        else:
            fixed += [sign, *term]
    return fixed, list(dict.fromkeys(offsets)), random


def _is_offset(formula: Formula, key: str) -> bool:
    return formula.variables[key].function == "offset"


def _tokens(formula: Formula, text: str) -> Tokens:
    position = 0
    tokens: Tokens = []
    while found := _TOKEN.search(text, position):
        token, position = found[0], found.end()
        if token in _OPERATORS or (token.isascii() and token.isdigit()):
            tokens.append(token)
            continue
        if token == ".":
            formula.refuse("`.` for all other columns is not supported. Name each term.")
        if not re.match(r"`.|\.?[^\W\d]", token):
            formula.refuse(f"`{token}` is not allowed. Put arithmetic inside I(...), and an unusual name in backticks.")
        if token[0] != "`" and text[position:].lstrip().startswith("("):
            end = _after_brackets(formula, text, position)
            if token in _STRUCTURES:
                inside = _tokens(formula, text[position:end])
                tokens += [_STRUCTURES[token] if each == "|" else each for each in inside]
                position = end
                continue
            if token == "exp" and "|" in text[position:end] and re.search(r"\+ ?0|0 ?\+", text[position:end]):
                formula.refuse(refusal(token, "gau"))
            position = end
        tokens.append(formula.add(text[found.start() : position]))
    return tokens


def _after_brackets(formula: Formula, text: str, start: int) -> int:
    depth = 0
    for found in _BRACKET.finditer(text, start):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth == 0:
            return found.end()
    formula.refuse("a bracket is not closed.")


def _check_grammar(formula: Formula, tokens: Tokens) -> None:
    """Operands and operators must alternate, and brackets must match."""
    depth, previous = 0, "~"
    for token in tokens:
        after_operand = previous == ")" or previous not in _OPERATORS
        starts_operand = token == "(" or token not in _OPERATORS
        leading_sign = token in ("+", "-") and previous in ("~", "(")
        if after_operand == starts_operand and not leading_sign:
            formula.refuse(
                f"`{formula.spelt([token])}` cannot follow `{formula.spelt([previous])}`. "
                "Join terms with `+`, and put a name that holds spaces in backticks."
            )
        if token == "~":
            formula.refuse("it may have only one `~`, between the response and the terms.")
        if previous in ("^", "**"):
            if token not in tuple("123456789"):
                formula.refuse("a power of terms must be from 1 to 9. For arithmetic write I(x^2).")
        elif token.isdigit() and token not in ("0", "1"):
            formula.refuse(f"the number {token} is not a term. Put arithmetic inside I(...).")
        if token in ("^", "**") and previous != ")":
            name = formula.spelt([previous])
            formula.refuse(f"`{name}{token}` does not raise to a power here. Write I({name}^2) for a square.")
        depth += (token == "(") - (token == ")")
        if not 0 <= depth <= DEEPEST_BRACKETS:
            formula.refuse(f"its brackets do not match, or nest more than {DEEPEST_BRACKETS} deep.")
        previous = token
    if depth or (previous in _OPERATORS and previous != ")"):
        formula.refuse("a bracket is not closed." if depth else f"a term is missing after `{previous}`.")


def _random_parts(formula: Formula, sign: str, term: Tokens) -> list[RandomTerms]:
    while term[:2] == ["(", "("] and 1 not in list(accumulate((each == "(") - (each == ")") for each in term))[1:-2]:
        term = term[1:-1]
    bars = [index for index, token in enumerate(term) if token in ("|", "||")]
    effects, group = term[1 : bars[0]], term[bars[0] + 1 : -1]
    enclosed = term[0] == "(" and all(
        effects[:end].count("(") >= effects[:end].count(")") for end in range(len(effects) + 1)
    )
    if len(bars) == 2 and bars[1] - bars[0] == 2:
        formula.refuse("brms's `(terms | id | group)` is not supported. Write `(terms | group)`.")
    if sign != "+" or len(bars) > 1 or not enclosed or term[-1] != ")" or effects.count("(") != effects.count(")"):
        formula.refuse(BARS)
    return [RandomTerms(effects, columns, term[bars[0]] == "||") for columns in _groupings(formula, group)]


def _groupings(formula: Formula, tokens: Tokens) -> list[tuple[str, ...]]:
    """`a:b` is one grouping, and `a/b` is two: `a` and `a:b`."""
    groupings: list[tuple[str, ...]] = []
    columns: list[str] = []
    for token in tokens:
        variable = formula.variables.get(token)
        if token == "/":
            groupings.append(tuple(columns))
        elif variable and variable.column:
            columns.append(variable.column)
        elif token != ":" and (token not in "()" or "/" in tokens):
            formula.refuse(
                f"the group must be a column, or columns joined by `:` or `/`, not `{formula.spelt(tokens)}`. "
                "For crossed factors write a part for each: `(1 | a) + (1 | b)`."
            )
    if len(set(columns)) < len(columns):
        formula.refuse(f"`{formula.spelt(tokens)}` names a column twice.")
    return [*groupings, tuple(columns)]
