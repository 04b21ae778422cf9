"""The text of a formula, taken apart without running any of it.

Each variable (a column, or a call such as `log(x + 1)`) is parsed to a syntax tree and checked against the
allowed transforms. What is left is pure formula algebra over the placeholders `v0`, `v1`, ..., and that
is all that formulaic, which would evaluate any Python it is given, ever sees.
"""

import ast
import re
from dataclasses import dataclass, field
from typing import NoReturn

from bpm_cli.errors import InputError
from bpm_cli.formulas.transforms import Variable, parse_variable

LONGEST_FORMULA = 20_000
DEEPEST_BRACKETS = 20

_TOKEN = re.compile(r"`[^`]+`|(?:[^\W\d]|\.[^\W\d])[\w.]*|\d[\w.]*|\*\*|\|\||%in%|\S")
_BRACKET = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""")
_OPERATORS = {"+", "-", "*", "**", "^", ":", "/", "%in%", "(", ")", "|", "||", "~"}
_PLACEHOLDER = re.compile(r"v\d+")
_EXAMPLE = "such as `y ~ x + (1 | group)`"

Tokens = list[str]


@dataclass
class Formula:
    """A formula's parts. Terms are lists of operators and of placeholders, the keys of `variables`."""

    text: str
    variables: dict[str, Variable] = field(default_factory=dict)
    response: str = ""
    fixed: Tokens = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    random: Tokens = field(default_factory=list)
    group: list[str] = field(default_factory=list)
    """The columns whose combinations are the groups. Empty without a `(terms | group)` part."""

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


def parse_formula(text: str, grouped: bool) -> Formula:
    formula = Formula(" ".join(text.split()))
    if len(text) > LONGEST_FORMULA:
        formula.refuse(f"it is longer than the limit of {LONGEST_FORMULA:,} characters.")
    tokens = _tokens(formula)
    if tokens.count("~") != 1 or tokens[0] == "~" or tokens[-1] == "~":
        formula.refuse(f"write the response, one `~`, and then the terms, {_EXAMPLE} or `y ~ 1`.")
    if tokens[1] != "~" or tokens[0] not in formula.variables:
        formula.refuse(
            "the response must be one column or one transform, such as `y`, `log(y)` or `I(y / 100)`. "
            "Put a name that holds spaces or signs in backticks."
        )
    formula.response = tokens[0]
    _check_grammar(formula, tokens[2:])
    parts = []
    for sign, term in signed_terms(tokens[2:]):
        if "|" in term or "||" in term:
            parts.append(_random_part(formula, sign, term))
        elif sign == "+" and len(term) == 1 and term[0] in formula.variables and _is_offset(formula, term[0]):
            formula.offsets.append(term[0])
        else:
            formula.fixed += [sign, *term]
    _set_group(formula, parts, grouped)
    for key in placeholders([formula.response, *formula.fixed, *formula.random]):
        if _is_offset(formula, key):
            formula.refuse("an offset is added on its own, as in `y ~ x + offset(log(exposure))`.")
    if formula.response in formula.fixed + formula.random:
        formula.refuse(f"the response '{formula.spelt([formula.response])}' is also a term. Remove it there.")
    return formula


def _is_offset(formula: Formula, key: str) -> bool:
    return formula.variables[key].function == "offset"


def _tokens(formula: Formula) -> Tokens:
    text, position = formula.text, 0
    tokens: Tokens = []
    keys: dict[str, str] = {}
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
            position = _after_brackets(formula, position)
        try:
            variable = parse_variable(text[found.start() : position])
        except InputError as error:
            formula.refuse(str(error))
        key = keys.setdefault(variable.name, f"v{len(keys)}")
        formula.variables[key] = variable
        tokens.append(key)
    return tokens


def _after_brackets(formula: Formula, start: int) -> int:
    depth = 0
    for found in _BRACKET.finditer(formula.text, start):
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


def _random_part(formula: Formula, sign: str, term: Tokens) -> tuple[Tokens, Tokens]:
    bars = [index for index, token in enumerate(term) if token in ("|", "||")]
    effects, group = term[1 : bars[0]], term[bars[0] + 1 : -1]
    enclosed = term[0] == "(" and all(
        effects[:end].count("(") >= effects[:end].count(")") for end in range(len(effects) + 1)
    )
    if sign != "+" or len(bars) > 1 or not enclosed or term[-1] != ")" or effects.count("(") != effects.count(")"):
        formula.refuse(f"random effects are added in brackets of their own, {_EXAMPLE}.")
    if term[bars[0]] == "||":
        formula.refuse(
            f"`||` is not supported. Write `({formula.spelt(effects)} | {formula.spelt(group)})`; "
            "a prior such as `cor: lkj(50)` holds the correlations near zero."
        )
    return effects, group


def _set_group(formula: Formula, parts: list[tuple[Tokens, Tokens]], grouped: bool) -> None:
    if not grouped:
        if parts:
            formula.refuse("this kind of model takes no `(terms | group)` part. Remove it, or use kind: panel.")
        return
    if not parts:
        formula.refuse(f"a panel model needs one `(terms | group)` part, {_EXAMPLE}.")
    effects, group = parts[0]
    if any(set(other) != set(group) for _, other in parts) or {"/", "+", "*", "%in%"} & set(group):
        formula.refuse(
            "crossed or nested grouping factors do not factor into independent panels, which this sampler "
            "needs. Keep one `(terms | group)` part; the other factor can be a fixed effect, C(name)."
        )
    if len(parts) > 1:
        terms = dict.fromkeys(formula.spelt(term) for part, _ in parts for _, term in signed_terms(part))
        joined = " + ".join(["1", *(term for term in terms if term not in ("0", "1"))])
        formula.refuse(f"write the parts on one factor as one: `({joined} | {formula.spelt(group)})`.")
    columns = [formula.variables.get(token) for token in group[::2]]
    if set(group[1::2]) - {":"} or not all(column and isinstance(column.tree, ast.Name) for column in columns):
        formula.refuse(f"the group must be a column, or columns joined by `:`, not `{formula.spelt(group)}`.")
    formula.random = effects
    formula.group = [formula.spelt([token]) for token in group[::2]]
