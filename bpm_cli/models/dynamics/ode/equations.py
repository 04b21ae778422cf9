"""A system's derivatives as the arrays that the solver reads.

The equations are made autonomous. If they read the time or an interpolated column, the time since the step's start is
one more state, whose derivative is 1.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.expressions.graph import Graph
from bpm_cli.expressions.parser import ExpressionError
from bpm_cli.expressions.program import Assembler
from bpm_cli.models.dynamics.ode.arrays import Ode
from bpm_cli.models.dynamics.series import slope_column
from bpm_cli.models.dynamics.system import System

_LARGEST_CLOSED_FORM = 10
"""In states. The exponential of a larger matrix costs more than steps do."""
_ELAPSED = "(elapsed)"

_Affine = dict[int | None, int]
"""The coefficient of each state's node, and under None the constant term."""


def build_ode(
    assembler: Assembler,
    system: System,
    derivatives: Mapping[str, int],
    together: bool = False,
    frozen: Iterable[int] = (),
) -> Ode:
    """The nodes in `frozen` read the time, but the caller knows that they do not change within a step."""
    graph = system.graph
    moving = _autonomous(system, derivatives, frozen)
    nodes = [graph.symbol("state", name) for name in moving]
    forms = _affine_forms(graph, list(moving.values()), nodes) if len(nodes) <= _LARGEST_CLOSED_FORM else None
    entries = [
        (row, len(nodes) if node is None else nodes.index(node), coefficient)
        for row, form in enumerate(forms or [])
        for node, coefficient in form.items()
    ]
    code = assembler.assemble([*moving.values(), *(coefficient for _, _, coefficient in entries)])
    is_moving = assembler.reading(code, moving)
    size = len(nodes)
    evaluation = int(is_moving.sum()) + 4 * size + 1
    return Ode(
        held_code=code[~is_moving],
        code=code[is_moving],
        states=np.array([assembler.register(node) for node in nodes], np.int64),
        slopes=np.array([assembler.register(slope) for slope in moving.values()], np.int64),
        elapsed=assembler.register(graph.symbol("state", _ELAPSED)),
        entries=np.array([(*place, assembler.register(node)) for *place, node in entries], np.int64).reshape(-1, 3),
        is_linear=forms is not None,
        implicit_cost=(size + 16 + (size**3 + 10 * size**2) // evaluation) // 6,
        together=together,
    )


def _autonomous(system: System, derivatives: Mapping[str, int], frozen: Iterable[int]) -> dict[str, int]:
    graph = system.graph
    elapsed = graph.symbol("state", _ELAPSED)
    time = graph.symbol("time", "t")
    replacements = {node: node for node in frozen} | {time: graph.apply("+", time, elapsed)}
    for name in system.interpolated:
        column, slope = graph.symbol("column", name), graph.symbol("column", slope_column(name))
        replacements[column] = graph.fill("x + slope * h", {"x": column, "slope": slope, "h": elapsed})
    try:
        moving = dict(zip(derivatives, graph.substituted(derivatives.values(), replacements), strict=True))
    except ExpressionError as error:
        raise InputError(f"model: {error}, and not within an ODE. Put its values in a column.") from None
    if _ELAPSED in graph.names(moving.values(), "state"):
        moving[_ELAPSED] = graph.number(1)
    return moving


def _affine_forms(graph: Graph, expressions: list[int], states: list[int]) -> list[_Affine] | None:
    """None unless all the expressions are affine in these states."""
    forms: dict[int, _Affine] = {state: {state: graph.number(1)} for state in states}
    for index in graph.needed(expressions):
        operation, arguments, _ = graph.nodes[index]
        moving = [argument in forms for argument in arguments]
        if not any(moving):
            continue
        if operation in ("+", "-"):
            left, right = (forms.get(argument, {None: argument}) for argument in arguments)
            zero = graph.number(0)
            sums = {key: graph.apply(operation, left.get(key, zero), part) for key, part in right.items()}
            forms[index] = left | sums
        elif operation in ("*", "/") and moving == [True, False]:
            forms[index] = {
                key: graph.apply(operation, part, arguments[1]) for key, part in forms[arguments[0]].items()
            }
        elif operation == "*" and moving == [False, True]:
            forms[index] = {key: graph.apply("*", arguments[0], part) for key, part in forms[arguments[1]].items()}
        else:
            return None
    found = [forms.get(expression, {None: expression}) for expression in expressions]
    return [{key: part for key, part in form.items() if part != graph.number(0)} for form in found]
