"""A fitted design on other rows, with the fit's own levels, centring and knots."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import Text, is_missing, number_label
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design, Part, total_offset
from bpm_cli.formulas.evaluation import NotFinite, evaluate
from bpm_cli.formulas.formula import Formula, Tokens
from bpm_cli.formulas.groups import Grouping, GroupKey
from bpm_cli.formulas.matrix import Matrix, build_matrix
from bpm_cli.formulas.transforms import Variable
from bpm_cli.formulas.variables import Columns, column_numbers, present, variable_values, without_exposure


def new_rows(design: Design, table: Table, grouped: bool = True) -> Design:
    """The design of those rows of `table` that have every covariate. Their response is NaN, and is not read.

    A part's `group_labels` are the fit's and then any new ones. A row with no label is in the new group "", as is
    every row unless `grouped`.
    """
    formula = design.formula
    columns: Columns = {
        (name, use): as_fitted(table, name, seen) if isinstance(seen, Text) else column_numbers(formula, name, table)
        for (name, use), seen in design.covariates.items()
    }
    known = present(list(columns.values()), len(table))
    rows = np.flatnonzero(known)
    if len(rows) < len(table):
        lacking = ", ".join(dict.fromkeys(name for (name, _), cells in columns.items() if is_missing(cells).any()))
        if not len(rows):
            raise InputError(f"Every row of {table.source} lacks a value that the model uses ({lacking}).")
        table.note(
            f"There is no prediction for {counted(len(table) - len(rows), 'row')} with a missing value in "
            f"{lacking}: {table.places(np.flatnonzero(~known))}."
        )
    for key, cells in columns.items():
        columns[key] = replace(cells, codes=cells.codes[rows]) if isinstance(cells, Text) else cells[rows]
    table = table.take(rows)
    offset = np.full(len(rows), -np.inf)
    if (exposed := ~without_exposure(formula, columns, len(rows))).any():
        offsets = variable_values(formula, formula.offsets, dict(columns), table, exposed)
        offset[exposed] = total_offset(formula, offsets, int(exposed.sum()))
    values = variable_values(formula, formula.terms, columns, table, np.ones(len(rows), bool))

    inestimable = np.zeros(len(rows), bool)

    def fitted(role: str, tokens: Tokens, names: list[str]) -> Matrix:
        made = build_matrix(formula, tokens, values, len(rows))
        for alias in design.aliases.get(role, ()):
            if (broken := np.flatnonzero(alias.broken(made))).size:
                inestimable[broken] = True
                table.note(
                    f"The fit cannot estimate the mean of {counted(len(broken), 'row')} of {table.source}, which "
                    f"would need the dropped coefficient '{alias.name}'. A prediction takes it as 0: "
                    f"{table.places(broken)}."
                )
        return made.named(names)

    parts: list[Part] = []
    for written in formula.random:
        made = build_matrix(formula, written.terms, values, len(rows))
        name = ":".join(written.group)
        own = [part for part in design.parts if part.group_name == written.name and part.random_names[0] in made.names]
        groups = grouping_of(table, written.group, design.group_keys[name], grouped).after(design.group_keys[name])
        known_count = len(design.group_keys[name])  # A term may have added levels of its own to the fit's part.
        labels = own[0].group_labels[:known_count] + groups.labels[known_count:]
        for part in own:
            random = made.named(part.random_names).values
            parts.append(replace(part, group_labels=labels, group=groups.codes, random=random))
    further: dict[str, Any] = {
        name: fitted(name, tokens, getattr(design, name).names) for name, tokens in formula.further.items()
    }
    return replace(
        design,
        response=np.full(len(rows), np.nan),
        fixed=fitted("fixed", formula.fixed, design.fixed_names).values,
        offset=offset,
        rows=rows,
        extra={},
        parts=parts,
        labels={},
        inputs={text: fitted("", tokens, design.inputs[text].names) for text, tokens in formula.inputs.items()},
        trials=None if design.trials is None else _trials(formula, table),
        weights=None,
        censoring=None,
        se=None if design.se is None else _standard_errors(formula, table),
        series=None,
        inestimable=inestimable,
        **further,
    )


def _plain(label: str) -> str:
    """A label without what a program changes in saving it: the spelling of a number, or of true and false."""
    if label.lower() in ("true", "false"):
        return label.lower()
    try:
        return number_label(float(label)) if len(label) < 16 else label
    except ValueError:
        return label


def _respelt(text: Text, fitted: list[str]) -> Text:
    spellings: dict[str, list[str]] = {}
    for level in fitted:
        spellings.setdefault(_plain(level), []).append(level)
    matches = [spellings.get(_plain(level), []) for level in text.levels]
    return text.renamed(
        [each[0] if len(each) == 1 else level for level, each in zip(text.levels, matches, strict=True)]
    )


def as_fitted(table: Table, name: str, seen: Text) -> Text:
    text, fitted = _respelt(table.coded(name), seen.levels), set(seen.levels)
    for code, level in enumerate(text.levels):
        if level not in fitted:
            raise InputError(
                f"{table.where(int(np.argmax(text.codes == code)))}: '{name}' is '{level[:60]}', a level that the fit "
                f"did not have, so its effect is unknown. {suggestion(level, seen.levels)}"
            )
    return replace(seen, codes=text.ordered(seen.levels).codes)


def has_column(table: Table, name: str) -> bool:
    try:
        return bool(table.resolve(name))
    except InputError:
        return False


def grouping_of(table: Table, names: tuple[str, ...], keys: list[GroupKey], grouped: bool = True) -> Grouping:
    """The groups of a table's rows, with their labels spelt as in the fit's `keys`."""
    absent = [name for name in names if not (grouped and has_column(table, name))]
    if absent:
        if grouped:
            table.note(f"{table.source} has no column '{absent[0]}', so every row is taken to be of a new {absent[0]}.")
        return Grouping(np.zeros(len(table), np.int64), [()])
    fitted = zip(*keys, strict=True)
    columns = zip(names, fitted, strict=True)
    return Grouping.of([_respelt(table.coded(name), list(dict.fromkeys(levels))) for name, levels in columns])


def _standard_errors(formula: Formula, table: Table) -> Floats:
    """Those that the rows state, and otherwise zero."""
    variable = formula.variables[formula.modifiers["se"]]
    errors = np.zeros(len(table))
    columns = {name: table.numbers(name) for name in variable.reads if has_column(table, name)}
    known: Flags = present(list(columns.values()), len(table)) & (len(columns) == len(variable.reads))
    if known.any():
        given = {name: cells[known] for name, cells in columns.items()}
        try:
            errors[known] = np.asarray(evaluate(variable, given, int(known.sum())))
        except NotFinite as error:
            errors[np.flatnonzero(known)[error.args[0]]] = -1
    if not known.all():
        table.note(f"A row without {variable.name} is predicted with no sampling error: as its study's true value.")
    if (errors < 0).any():
        raise InputError(f"{table.where(int(errors.argmin()))}: {variable.name} must be a number, 0 or more.")
    return errors


def _trials(formula: Formula, table: Table) -> Floats:
    """Those that the rows state, and otherwise one."""
    modifiers = {role: formula.variables[key] for role, key in formula.modifiers.items()}
    response = formula.variables[formula.response]
    summed = (
        [response, modifiers["failures"]]
        if "failures" in modifiers
        else [modifiers.get("trials") or modifiers["weights"]]
    )
    match summed[-1].tree:
        case ast.BinOp(left=total, op=ast.Sub(), right=taken) if len(summed) == 2:
            if ast.unparse(taken).strip("`") == response.name:
                reads = {name: use for name, use in summed[1].reads.items() if name not in response.reads}
                summed = [Variable(ast.unparse(total), total, reads, formula.conventions)] if reads else summed
    names = list(dict.fromkeys(name for variable in summed for name in variable.reads))
    trials = np.ones(len(table))
    columns = {name: table.numbers(name) for name in names if has_column(table, name)}
    known: Flags = present(list(columns.values()), len(table)) & (len(columns) == len(names))
    if known.any():
        given = {name: cells[known] for name, cells in columns.items()}
        try:
            trials[known] = np.sum([np.asarray(evaluate(each, given, int(known.sum()))) for each in summed], axis=0)
        except NotFinite as error:
            trials[np.flatnonzero(known)[error.args[0]]] = -1
    if not known.all():
        table.note(f"A row without {' and '.join(names)} is taken as one trial, so that its mean is a probability.")
    if (wrong := (trials < 0) | (np.abs(trials - trials.round()) > 1e-9 * trials)).any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: the trials must be a whole number, 0 or more.")
    return trials.round()
