"""A variable's value on rows: the NumPy back end of expressions, extended to labels, dates and bases."""

import ast
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.expressions.evaluator import Evaluator, computed
from bpm_cli.expressions.parser import function_of
from bpm_cli.files.cells import Text
from bpm_cli.files.declared import Contrasts
from bpm_cli.files.numerals import is_number
from bpm_cli.formulas.bases import Basis
from bpm_cli.formulas.calls import Call
from bpm_cli.formulas.contrasts import coding_of
from bpm_cli.formulas.dates import Dates, date_constant
from bpm_cli.formulas.factors import as_factor, as_text, label_in, label_of, level_of, numbers_of, words
from bpm_cli.formulas.functions import TRANSFORMS
from bpm_cli.formulas.transforms import Variable, names_contrasts

Value = Floats | Text | Basis
"""An array has booleans in place of floats if the variable is logical."""

_EQUALITIES = ("==", "!=")
_COMPARISONS = (*_EQUALITIES, "<", "<=", ">", ">=")
_TESTS = (*_COMPARISONS, "&", "|", "!")
_WHOLE = -1
"""The key in `Variable.learnt` of the variable itself, which is there once it has been evaluated."""


class NotFinite(Exception):
    """A transform gave NaN or an infinity in the row that is this exception's argument."""


def evaluate(variable: Variable, columns: Mapping[str, Any], row_count: int, is_term: bool = False) -> Value:
    """A variable's values, given the columns that it reads, none of which has a missing value."""
    try:
        with np.errstate(all="ignore"):
            value = _RowEvaluator(variable, columns).value(variable.tree)
        spelling = _spelt(variable)
        whole = Call(variable.learnt.setdefault(_WHOLE, {}), variable.notes, variable.conventions, spelling, spelling)
        return _finished(whole, value, row_count, is_term, is_constant=not variable.reads)
    except NotFinite:
        if variable.reads:
            raise
        raise InputError(f"The formula's `{variable.name}` is not a finite number.") from None
    except (TypeError, AttributeError, IndexError, OverflowError):
        raise InputError(
            f"The formula's `{variable.name}` has arguments of the wrong number or kind. Examples: "
            "log(x + 1), I(x^2), I(arm == 'a'), poly(x, 2), ns(x, df = 4), relevel(arm, ref = 'a')."
        ) from None
    except ValueError as error:
        raise InputError(f"The formula's `{variable.name}` cannot be computed: {error}.") from None


def is_minus_infinity(offset: Variable, columns: Mapping[str, Any]) -> Any:
    """In which rows an offset is the log of zero. `evaluate` names any other fault."""
    assert isinstance(offset.tree, ast.Call)
    try:
        with np.errstate(all="ignore"):
            return np.isneginf(_RowEvaluator(offset, columns).value(offset.tree.args[0]))
    except (NotFinite, TypeError, AttributeError, IndexError, OverflowError, ValueError):
        return False


def _spelt(variable: Variable) -> str:
    """As it would be typed in a formula."""
    needs_backticks = isinstance(variable.tree, ast.Name) and not variable.name.replace(".", "_").isidentifier()
    return f"`{variable.name}`" if needs_backticks else variable.name


def _finished(whole: Call, value: Any, row_count: int, is_term: bool, is_constant: bool) -> Value:
    if isinstance(value, Text):
        if is_term:
            value = as_factor(whole, value)
            coding_of(value)
        return value
    if isinstance(value, Dates):
        whole.notes.append(
            f"{whole.spelling} holds dates, which count as {value.unit}s since 1970, as in R, so its coefficient is "
            f"the change in one {value.unit}. For a level for each date write factor({whole.spelling})."
        )
        value = value.numbers
    _check_finite(value)
    if isinstance(value, Basis) or (isinstance(value, np.ndarray) and value.shape == (row_count,)):
        return value
    if not is_constant:
        raise ValueError("it is one number, and not one for each row. For that write pmin or pmax, and not min or max")
    return np.full(row_count, float(value))


def _check_finite(value: Any) -> None:
    numbers = value.columns if isinstance(value, Basis) else value
    if isinstance(numbers, np.ndarray | float):
        _check_rows(~np.isfinite(numbers))


def _check_rows(faults: Any) -> None:
    if faults.any():
        raise NotFinite(int(np.argwhere(np.atleast_1d(faults))[0, 0]))


class _RowEvaluator(Evaluator):
    """An undefined value is refused wherever a test or a summary would hide the row that has it."""

    def __init__(self, variable: Variable, columns: Mapping[str, Any]) -> None:
        super().__init__(columns.__getitem__)
        self._variable = variable
        self._is_fitting = _WHOLE not in variable.learnt

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str(word)):
                return word
            case ast.List(elts=items):
                return [each if isinstance(each, str) else float(each) for each in map(self.value, items)]
        return super().value(node)

    def call(self, node: ast.Call) -> Any:
        name = function_of(node)
        if name not in TRANSFORMS:
            return super().call(node)

        def argument(child: ast.expr) -> Any:
            if names_contrasts(node, child):
                return Contrasts(ast.unparse(child))
            value = self.value(child)
            _check_finite(value)
            return numbers_of(value) if isinstance(value, Text) and transform.use == "numbers" else value

        transform = TRANSFORMS[name]
        parameters = list(inspect.signature(transform.compute).parameters.values())[1:]
        most = sum(each.kind == each.POSITIONAL_OR_KEYWORD for each in parameters)
        if len(node.args) > most and all(each.kind != each.VAR_POSITIONAL for each in parameters):
            raise ValueError(f"the argument {ast.unparse(node.args[most])} of {name}() is not supported")
        named = {}
        for keyword in node.keywords:
            parameter = str(keyword.arg).lower().replace(".", "_")
            if parameter not in [each.name for each in parameters]:
                raise ValueError(f"the argument {keyword.arg} of {name}() is not supported")
            named[parameter] = argument(keyword.value)
        variable = self._variable
        call = Call(
            found=variable.learnt.setdefault(node.col_offset, {}),
            notes=variable.notes,
            conventions=variable.conventions,
            spelling=ast.unparse(node),
            subject=ast.unparse(node.args[0]) if node.args else "x",
        )
        return transform.compute(call, *map(argument, node.args), **named)

    def apply(self, function: str, *arguments: Any) -> Any:
        if any(isinstance(each, list) for each in arguments):  # R would recycle it along the rows.
            raise TypeError
        if any(isinstance(each, Dates) for each in arguments):
            return self._of_dates(function, *arguments)
        if any(isinstance(each, Text | str) for each in arguments):
            return self._of_labels(function, *arguments)
        if basis := next((each for each in arguments if isinstance(each, Basis)), None):
            blocks = [each.columns if isinstance(each, Basis) else np.reshape(each, (-1, 1)) for each in arguments]
            return replace(basis, columns=1.0 * self.apply(function, *blocks))
        for tested in arguments if function in _TESTS else arguments[:1] if function == "where" else ():
            _check_rows(np.isnan(tested))
        conventions = self._variable.conventions
        if function == "round" and not conventions.computes_as_r:
            return np.round(arguments[0], int(arguments[1]))
        value = computed(function, *arguments)
        if function == "where" and conventions.codes_as_r and np.result_type(*arguments[1:]) == np.bool_:
            return value.astype(bool)
        return value

    def _of_dates(self, function: str, *arguments: Any) -> Any:
        zones = [each.zone for each in arguments if isinstance(each, Dates)]
        if len({zone is None for zone in zones}) > 1:
            raise ValueError("dates and times count in different units, so write as.Date() around the times")
        if function == "-" and len(zones) == 2 and zones[0]:
            raise ValueError(
                "R picks the unit of a difference of times from the data. For seconds write as.numeric() around each"
            )
        dates = [date_constant(each, zones[0]) if isinstance(each, str) else each for each in arguments]
        value = self.apply(function, *(each.numbers if isinstance(each, Dates) else each for each in dates))
        is_a_date = function in ("pmin", "pmax") or (function in ("+", "-") and len(zones) == 1)
        return Dates(value, zones[0]) if is_a_date else value

    def _of_labels(self, function: str, *arguments: Any) -> Any:
        if function in _EQUALITIES:
            return self._equal(*arguments) ^ (function == "!=")
        ranked = next((each for each in arguments if isinstance(each, Text) and each.declared.is_ordered), None)
        if function in _COMPARISONS and ranked:
            return self.apply(function, *(_ranks(each, ranked) for each in arguments))
        if not any(isinstance(each, str) for each in arguments):
            return self.apply(function, *(numbers_of(each) if isinstance(each, Text) else each for each in arguments))
        if function == "where":
            return _chosen_labels(*arguments)
        if function in _COMPARISONS:
            raise ValueError("labels with no declared order can be compared only by ==, != and %in%")
        raise TypeError

    def _equal(self, one: Any, other: Any) -> Any:
        if not isinstance(one, Text):
            one, other = other, one
        if isinstance(one, str):
            one, other = other, one
        one = as_text(one)
        if isinstance(other, str) or (np.ndim(other) == 0 and not isinstance(other, Text) and not _is_numeric(one)):
            wanted = level_of(one, other) if self._is_fitting else label_in(one, other)
            return one.spread([level == wanted for level in one.levels]) == 1
        if _is_numeric(one) and (not isinstance(other, Text) or _is_numeric(other)):
            return numbers_of(one) == (numbers_of(other) if isinstance(other, Text) else other)
        other = as_text(other)
        places = {level: place for place, level in enumerate(other.levels)}
        return one.spread([places.get(level, -1) for level in one.levels]) == other.codes


def _is_numeric(text: Text) -> bool:
    return text.stores_numbers or all(map(is_number, text.levels))


def _ranks(value: Any, ranked: Text) -> Any:
    """The places of labels among the levels of an ordered factor."""
    levels = ranked.declared.levels
    if isinstance(value, Text):
        return value.spread([levels.index(level_of(ranked, level)) for level in value.levels])
    return levels.index(level_of(ranked, value))


def _chosen_labels(test: Any, yes: Any, no: Any) -> Text:
    """`ifelse` between labels."""

    def labels(value: Any) -> Any:
        if isinstance(value, str | float):
            return label_of(value)
        text = as_text(value)
        if text.categorical:
            raise ValueError("R would take a factor's codes there. For its labels write as.character() around it")
        return np.array(text.levels)[text.codes]

    _check_rows(np.isnan(test))
    levels, codes = np.unique(np.where(test, labels(yes), labels(no)), return_inverse=True)
    return words(codes, levels.tolist())
