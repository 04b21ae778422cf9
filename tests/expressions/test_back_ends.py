"""One text has one value: R's, with NumPy and in the kernel."""

import ast

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bpm_cli.compiled.lanes import aligned_zeros
from bpm_cli.errors import InputError
from bpm_cli.expressions.evaluator import Evaluator
from bpm_cli.expressions.functions import FUNCTIONS
from bpm_cli.expressions.graph import PRIMITIVES, Graph
from bpm_cli.expressions.parser import parse
from bpm_cli.expressions.program import Assembler, run

X = np.array([-2.5, -1.5, -0.5, 0.0, 0.3, 0.5, 1.5, 2.5, 3.0, 7.25, -3.0, 0.9, 1.0, -0.7, 4.5, 12.0])
Y = np.array([2.0, 3.0, -1.0, 0.0, 0.3, 2.0, 4.0, -2.0, 0.5, 1.5, 0.5, 0.0, 1.0, 2.0, 3.0, 5.0])


def with_numpy(text, **values):
    return 1.0 * Evaluator(values.__getitem__).value(parse(text))


def in_the_kernel(text, as_r=True, **states):
    graph = Graph(as_r)
    expression = graph.read(text, "rate", lambda name: graph.symbol("state", name))
    assembler = Assembler(graph, list(states), [])
    code = assembler.assemble([expression])
    registers = aligned_zeros(len(assembler.numbers()), len(X))
    registers[:] = assembler.numbers()[:, np.newaxis]
    for row, values in enumerate(states.values()):
        registers[row] = values
    run(code, registers, np.zeros(1))
    return registers[assembler.register(expression)]


@pytest.mark.parametrize(
    ("text", "in_r"),
    [
        ("2 * x %% 4", 6),
        ("2 * x % 4", 2),
        ("-x %% 4", 1),
        ("x %% -4", -1),
        ("20 / x %/% 2", 20 / 3),
        ("-x^2 + 2^3^2", 463),
        ("2^-x * 256", 2),
        ("(-2)^x", -128),
        ("round(x - 4.5) + round(x - 3.5) + round(-x + 6.5)", 6),
        ("round(x / 3, digits = 1)", 2.3),
        ("!x > 8 & x > 9", 0),
        ("x > 1 | x > 8 & x > 9", 1),
        ("x %in% c(1, 7) + log(base = 7, x)", 2),
        ("1 < x < 5 or max(1, 2, x) == 3", 0),
        (" + ".join(["x"] * 2000), 14_000),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_text_has_the_value_that_r_gives_it(text, in_r):
    assert with_numpy(text, x=7.0) == pytest.approx(in_r)
    assert_allclose(in_the_kernel(text, x=7.0), in_r, atol=1e-12)


@pytest.mark.parametrize("name", [name for name, each in FUNCTIONS.items() if each.lowered or name in PRIMITIVES])
def test_each_function_is_the_same_in_both_back_ends(name):
    count = len(FUNCTIONS[name].arguments) - len(FUNCTIONS[name].defaults)
    text = f"{name}({', '.join('xyx'[:count])})" if name.isidentifier() else "!x" if name == "!" else f"x {name} y"
    expected = with_numpy(text, x=X, y=Y)
    defined = np.isfinite(expected)
    found = in_the_kernel(text, x=X, y=Y)
    assert_allclose(found[defined], expected[defined], rtol=1e-11, atol=1e-11)
    assert not np.isfinite(found[~defined]).any()


def test_decimals_round_and_divide_as_in_r_wherever_the_data_give_them():
    graph = Graph()
    texts = ["round(t, 1)", "(t + 0.85) %/% 0.1"]
    rates = [graph.read(text, "rate", lambda name: graph.symbol("time", name)) for text in texts]
    times = np.array([0.15, 0.25, 0.35, 0.45, 0.65])
    rounded, divided = graph.evaluate(rates, {("time", "t"): times})
    assert rounded.tolist() == with_numpy(texts[0], t=times).tolist() == [0.1, 0.2, 0.3, 0.4, 0.7]
    assert divided[0] == with_numpy(texts[1], t=0.15) == 9


def test_a_stored_run_keeps_its_arithmetic():
    assert in_the_kernel("2 * x %% 4 + round(x - 4.5)", as_r=False, x=7.0)[0] == 2 + 3


def test_names_that_hold_signs_stand_whole():
    values = {"factor(period)[T.2]": 1.0, "ar[1]": 10.0, "sd_a:b__Intercept": 100.0, "a:b": 1000.0, "a:b2": 5.0}
    tree = parse("factor(period)[T.2] + abs(ar[1])+sd_a:b__Intercept - a:b2", names=values)
    assert Evaluator(values.__getitem__).value(tree) == 106
    assert ast.unparse(parse("sum(b, C[a, b] * I[b])").args[1].left) == "C[a, b]"


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("eval('x')", "calls 'eval', which is no function"),
        ("exp(x, 2)", r"Write exp\(x\)"),
        ("exp(out = x)", r"Write exp\(x\)"),
        ("x[1]", "index"),
        ("'x'", "one number"),
        ("atan(x)", "only of numbers, columns and the time"),
        ("x = 1", "compare with `==`"),
        ("(" * 200 + "x" + ")" * 200, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_with_its_key(text, says):
    with pytest.raises(InputError, match=f"rate: .*{says}"):
        in_the_kernel(text, x=1.0)
