"""Expressions as lists of instructions, and the kernel that follows them for eight particles at a time.

Following a list costs a nanosecond or two an instruction, and in return a new model compiles nothing. Each value has a
row of a table of registers, with the states first. What depends on the data alone is worked out once, with NumPy,
and what depends on theta alone once for each estimate.
"""

import math
from collections.abc import Iterable

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, load, where
from bpm_cli.compiled.special import log_normal_tails
from bpm_cli.expressions.graph import KNOWN, PRIMITIVES, Graph

_OPERATIONS = ["read", *PRIMITIVES]
_READ = _OPERATIONS.index("read")
_ADD = _OPERATIONS.index("+")
_SUBTRACT = _OPERATIONS.index("-")
_MULTIPLY = _OPERATIONS.index("*")
_DIVIDE = _OPERATIONS.index("/")
_LESS = _OPERATIONS.index("<")
_WHERE = _OPERATIONS.index("where")
_EXP = _OPERATIONS.index("exp")
_LOG = _OPERATIONS.index("ln")
_SQRT = _OPERATIONS.index("sqrt")
_FLOOR = _OPERATIONS.index("floor")
_LGAMMA = _OPERATIONS.index("lgamma")
_LOG_PNORM = _OPERATIONS.index("log_pnorm")
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
"""The coefficients B(2k) / (2k (2k - 1)), highest first."""


class Assembler:
    """Gives registers to expressions. An instruction is an operation, its target register, and three arguments."""

    def __init__(self, graph: Graph, states: list[str], parameters: list[str]) -> None:
        self._graph = graph
        self._parameters = parameters
        self._registers = {graph.symbol("state", name): row for row, name in enumerate(states)}
        self._on_theta: dict[int, list[int]] = {}
        self.inputs: list[int] = []
        """The expressions of the data that instructions read, by position."""

    def register(self, expression: int) -> int:
        return self._registers.setdefault(expression, len(self._registers))

    def assemble(self, expressions: list[int]) -> Ints:
        """Instructions that leave each expression in its register, once those of `on_theta` have run."""
        graph = self._graph
        code = []
        used = set(expressions)
        for index in reversed(graph.needed(expressions)):
            if index in used and not graph.kinds[index] <= KNOWN:
                used.update(graph.nodes[index].arguments)
        for index in sorted(used):
            operation, arguments, label = graph.nodes[index]
            kinds = graph.kinds[index]
            target = self.register(index)
            if operation in ("number", "state"):
                continue
            if kinds <= KNOWN:
                if index not in self.inputs:
                    self.inputs.append(index)
                instruction = [_READ, target, 0, self.inputs.index(index), 0]
            elif operation == "parameter":
                instruction = [_READ, target, 0, self._parameters.index(label), 0]
            else:
                instruction = [_OPERATIONS.index(operation), target, *map(self.register, arguments), 0, 0][:5]
            if kinds == {"parameter"}:
                self._on_theta[index] = instruction
            else:
                code.append(instruction)
        return np.array(code, np.int64).reshape(-1, 5)

    def reading(self, code: Ints, states: Iterable[str]) -> Flags:
        """Which instructions depend on any of these states."""
        moving = {self.register(self._graph.symbol("state", name)) for name in states}
        operands = {register: self._graph.nodes[index].arguments for index, register in self._registers.items()}
        for target in code[:, 1].tolist():
            if any(self._registers.get(operand) in moving for operand in operands[target]):
                moving.add(target)
        return np.isin(code[:, 1], list(moving))

    def on_theta(self) -> Ints:
        """The instructions that read theta alone, for all that has been assembled."""
        return np.array([self._on_theta[index] for index in sorted(self._on_theta)], np.int64).reshape(-1, 5)

    def numbers(self) -> Floats:
        """What each register holds before any instruction has run."""
        return np.array([0.0 if self._graph.kinds[index] else self._graph.value(index) for index in self._registers])


def split_reads(code: Ints) -> tuple[Ints, Ints]:
    """For a caller whose lanes differ in their inputs: each register to fill with its input, and the other lines."""
    is_read = code[:, 0] == _READ
    return np.ascontiguousarray(code[is_read][:, [1, 3]]), code[~is_read]


@bare_kernel
def run(code: Ints, registers: Floats, inputs: Floats) -> None:
    """Follow the instructions in every column of the registers."""
    run_columns(code, registers, inputs, np.int64(0), registers.shape[1])


@bare_kernel
def run_columns(code: Ints, registers: Floats, inputs: Floats, begin: int | np.int64, end: int) -> None:
    """The same in some of the columns, which are a whole number of lanes."""
    for line in range(len(code)):
        operation, target, first, second = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        for column in range(begin, end, WIDTH):
            a = load(registers, (first, column))
            if operation == _READ:
                value = lanes.spread(inputs[second])
            elif operation <= _WHERE:
                b = load(registers, (second, column))
                if operation == _MULTIPLY:
                    value = a * b
                elif operation == _DIVIDE:
                    value = a / b
                elif operation == _ADD:
                    value = a + b
                elif operation == _SUBTRACT:
                    value = a - b
                elif operation == _WHERE:
                    value = where(a != 0.0, b, load(registers, (code[line, 4], column)))
                else:
                    value = where(a < b if operation == _LESS else a == b, 1.0, 0.0)
            else:
                value = _function(operation, a)
            lanes.store(registers, (target, column), value)


@bare_inline
def _function(operation: int, a: Lanes) -> Lanes:
    if operation == _EXP:
        return lanes.exp(a)
    if operation == _LOG:
        return lanes.log(a)
    if operation == _SQRT:
        return lanes.sqrt(a)
    if operation == _FLOOR:
        return lanes.floor(a)
    if operation == _LGAMMA:
        return lgamma(a)
    if operation == _LOG_PNORM:
        return _log_pnorm(a)
    value = lanes.spread(math.sin(lanes.lane(a, 0)))
    if lanes.any_lane(a != lanes.lane(a, 0)):  # A season is the same for every particle.
        for index in range(1, WIDTH):
            value = lanes.with_lane(value, math.sin(lanes.lane(a, index)), index)
    return value


@bare_inline
def _log_pnorm(x: Lanes) -> Lanes:
    value = x
    for index in range(WIDTH):
        value = lanes.with_lane(value, log_normal_tails(lanes.lane(x, index))[0], index)
    return value


@bare_inline
def lgamma(x: Lanes) -> Lanes:
    """Stirling's series, after raising a small argument by ten."""
    small, product = x < 10.0, x
    for shift in range(1, 10):
        product *= x + shift
    raised = where(small, x + 10.0, x)
    inverse = 1.0 / raised
    series = inverse * lanes.polynomial(inverse * inverse, _STIRLING_SERIES) + 0.5 * math.log(2 * math.pi)
    value = (raised - 0.5) * lanes.log(raised) - raised + series - lanes.log(where(small, product, 1.0))
    return where(x > 0.0, value, np.nan)
