"""Random input for the readers and parsers: `python -m tests.fuzz TARGET [SECONDS] [SEED]`. It is no part of CI.

Only `InputError` may come out, nothing may hang, and a text file must read the same whatever its size.
"""

import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from bpm_cli.errors import InputError
from bpm_cli.files import reader
from bpm_cli.files.series import timeline
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.yaml_text import parse_yaml

MOST_CPU_SECONDS = 10
FOLDER = tempfile.TemporaryDirectory()
ODD = [*"\0\t\n\r\"'`\\#é²٣\u2212\xa0\u200b\ufeff\ud800", "1e999", "9" * 400, "(" * 300, "-" * 2000]


def mutated(chance, pieces, words):
    """The pieces with a few of them replaced, inserted, dropped or repeated, joined."""
    pieces = list(pieces)
    for _ in range(chance.choice([0, 1, 1, 2, 3, 8])):
        at, word = chance.randint(0, len(pieces)), chance.choice(ODD if chance.random() < 0.1 else words)
        pieces[at : at + chance.randint(0, 2)] = chance.choice([[word], [word], [], pieces[at : at + 6] * 3])
    return "".join(pieces)


CELLS = [
    *("", " ", "NA", "nan", "-nan", "nAn", "+nan", "inf", "Infinity", "TRUE", "false", "#DIV/0!", "Total", "a b", "A"),
    *(
        "1,234",
        "1.234",
        "1 234",
        "1,5",
        "+1",
        "1.",
        ".5",
        "1e3",
        "1d3",
        "0x10",
        "1_0",
        "007",
        "-999",
        "3+",
        " 7 ",
        "5%",
    ),
    *('"4"', '"a,b"', ' "a"', '"a" ', 'a"b', '""', '"a\nb"', "2024-02-30", "13/01/2024", "202401", "# note"),
]
COLUMNS = [
    lambda chance, row: str(row),
    lambda chance, row: f"g{row // 3}",
    lambda chance, row: "" if row % 3 else f"g{row}",
    lambda chance, row: str(chance.randint(0, 3)),
    lambda chance, row: f'"{chance.randint(0, 3)}"',
    lambda chance, row: f"{chance.gauss(0, 9):.3f}",
    lambda chance, row: f'"{chance.gauss(0, 9):.2f}"'.replace(".", ","),
    lambda chance, row: f"{2000 + row // 12}-{row % 12 + 1:02}-01",
]


def make_text(chance):
    separator, ending = chance.choice(",,,;\t| "), chance.choice(["\n", "\n", "\r\n", "\r"])
    columns = chance.choices(COLUMNS, k=chance.randint(1, 4))
    rows = [list("xyzw"[: len(columns)])]
    rows += [[column(chance, row) for column in columns] for row in range(chance.choice([1, 4, 12, 30]))]
    for _ in range(chance.randint(0, 2)):
        chance.choice(rows)[chance.randrange(len(columns))] = chance.choice(CELLS)
    pieces = re.split(r"([,;\t| \r\n])", "".join(separator.join(row) + ending for row in rows))
    text = mutated(chance, pieces, [*CELLS, *[separator, ending] * 15])
    content = text.encode(chance.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-16", "cp1252", "cp932"]), "replace")
    if chance.random() < 0.1:
        at = chance.randint(0, len(content))
        content = content[:at] + chance.randbytes(2) + content[at:] * chance.randint(0, 1)
    settings = {"skip": 1, "decimal": ",", "missing": ["-999", "A"], "separator": separator, "encoding": "cp1252"}
    settings |= {"columns": list("xyzw"[: len(columns)]), "rows": [1, 2], "fill_down": ["x"], "similar_labels": "join"}
    return (
        content,
        {key: value for key, value in settings.items() if chance.random() < 0.05},
        chance.choice([1, 60, 999]),
    )


def outcome(function, *arguments):
    try:
        return repr(function(*arguments))
    except InputError:
        return "refused"


def contents(path, settings):
    table = reader.read_table(path, DataSpec(**settings))

    def variable(name):
        cells = table.as_variable(name, table.cells([name])[0])
        return cells.tolist() if isinstance(cells, np.ndarray) else [cells.at(row) for row in range(len(table))]

    found = [(outcome(variable, name), outcome(lambda name=name: list(table.labels(name)))) for name in table.columns]
    found.append(outcome(lambda: timeline(table, None).times.tolist()))
    notes = sorted(table.notes)
    outcome(table.frame)
    return table.columns, found, notes


def try_text(case):
    content, settings, block = case
    (path := Path(FOLDER.name) / "d.csv").write_bytes(content)
    outcomes = []
    # A short sample leaves rows beyond it, as a large file does.
    with patch("bpm_cli.files.layout.SAMPLE_LINES", 8), patch("bpm_cli.files.tall._BLOCK", block):
        for size in (2**40, 0):
            with patch.object(reader, "TALL_BYTES", size):
                outcomes.append(outcome(contents, path, settings))
    assert outcomes[0] == outcomes[1], "\n".join(["The size of the file matters:", *outcomes])


def expression(chance, atoms, functions, operators, depth=3):
    def inner():
        return expression(chance, atoms, functions, operators, depth - 1)

    if depth == 0 or (shape := chance.random()) < 0.3:
        return [chance.choice(atoms)]
    if shape < 0.7:
        return [*inner(), chance.choice(operators), *inner()]
    more = [piece for _ in range(chance.choice([0, 0, 0, 1, 2])) for piece in (", ", *inner())]
    return [chance.choice(functions), "(", *inner(), *more, ")"]


NUMBERS = ["0", "1", "2", "-1", "0.5", "1e308", "1e-320", "99999"]
_GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame({name: _GENERATOR.integers(0, 5, 30) for name in ("y", "n", "k", "b-c")}).assign(
    x=_GENERATOR.normal(size=30), z=[np.nan, *range(29)], g=list("abcde") * 6, h=list("uv") * 15
)


def make_formula(chance):
    atoms = [*"xzkghn" * 3, *NUMBERS, "`b-c`", "b-c", "'a'", "[1, 2]", "df=4", "knots=[0]", "ref='b'", "TRUE", "."]
    functions = [
        "",
        "",
        "I",
        "I",
        "log",
        "factor",
        "C",
        "poly",
        "bs",
        "ns",
        "scale",
        "offset",
        "c",
        "np.exp",
        "relevel",
    ]
    operators = [*[" + "] * 8, *"-*:/^|&<=%~!", "||", "**", "==", " %in% ", " if "]
    left = chance.choice(["y"] * 6 + ["h", "log(y)", "cbind(y, n)", "y | trials(n)", "y | cens(k) + weights(n)", ""])
    right = expression(chance, atoms, functions, operators)
    for _ in range(chance.randint(0, 2)):
        groups = expression(chance, [*"ghk"], ["", "factor"], [*":/+"], 1)
        right += [" + (", *expression(chance, ["1", "x", "h"], functions, operators, 1), " | ", *groups, ")"]
    reading = chance.choice(["numbers", "successes", "ordinal"])
    return mutated(chance, [left, " ~ ", *right], [*atoms, *functions, *operators, *"(),[]{}"]), reading


def try_formula(case):
    build_design(case[0], Table.from_frame(FRAME, "f"), grouped=True, modifiers=True, reading=case[1])


def make_expression(chance):
    from bpm_cli.expressions.functions import CALLABLE

    atoms = [*NUMBERS, "S", "I", "beta", "N", "t", "pi", "x", "flow", "unknown"]
    operators, functions = [*"+-*/+-*/^<>&|%", "**", "<=", "==", "!=", " and "], ["", "-", "!", *CALLABLE]
    key = chance.choice(["rate", "rate", "initial", "observe", "constants"])
    pieces = expression(chance, atoms, functions, operators, 4)
    if key == "observe":
        pieces = [chance.choice(["poisson(", "binomial(9, ", "normal(1, "]), *pieces, ")"]
    return key, mutated(chance, pieces, [*atoms, *functions, *operators, *"(),[]="])


def try_expression(case):
    from bpm_cli.workflow.prepare import prepare

    texts = {
        "rate": "beta * I / N",
        "initial": "N - 1",
        "observe": "poisson(flow + 1)",
        "constants": "99",
        case[0]: case[1],
    }
    model = {
        "kind": "compartments",
        "time": "day",
        "start": 0,
        "step": 1,
        "constants": {"N": texts["constants"]},
        "initial": {"S": texts["initial"], "I": 1},
        "flows": {"flow": {"from": "S", "to": "I", "rate": texts["rate"]}, "out": {"from": "I", "rate": "beta"}},
        "observe": {"y": texts["observe"]},
    }
    prepare({"model": model, "priors": {"beta": "gamma(2, 1)"}}, FRAME[["x", "y"]][:5].assign(day=range(1, 6)))


def make_config(chance):
    text = 'a: &b {c: normal(0, 1), "path": "C:\\new\\u00e9"}\nd:\n  - *b\n  - [1e-3, "\\ud83d\\ude00"]\n  - <<: *b\n'
    return mutated(chance, re.split(r"(\W)", text), [*"{}[]:,-?|>&*!%@ \n", "\\u", "\\x", "!!str ", "---"])


TARGETS = {
    "text": (make_text, try_text),
    "formula": (make_formula, try_formula),
    "expression": (make_expression, try_expression),
    "config": (make_config, lambda text: parse_yaml(text, "c")),
}


def hang(*_):
    raise KeyboardInterrupt(f"No answer in {MOST_CPU_SECONDS} s")


def main(target, seconds="600", seed="1"):
    """Prints the shortest input for each place that fails, and returns whether there is any."""
    make, attempt = TARGETS[target]
    chance, end, count, faults = random.Random(int(seed)), time.monotonic() + float(seconds), 0, {}
    signal.signal(signal.SIGPROF, hang)
    warnings.simplefilter("error", RuntimeWarning)
    while time.monotonic() < end:
        case, count = make(chance), count + 1
        signal.setitimer(signal.ITIMER_PROF, MOST_CPU_SECONDS)
        try:
            attempt(case)
        except InputError:
            pass
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt) and not error.args:
                break
            frames = traceback.extract_tb(error.__traceback__)
            last = ([frame for frame in frames if "bpm_cli" in frame.filename] or frames)[-1]
            place = f"{type(error).__name__} at {last.filename}:{last.lineno}"
            faults.setdefault(place, []).append((len(repr(case)), ascii(case), str(error)))
    signal.setitimer(signal.ITIMER_PROF, 0)
    for place, found in faults.items():
        for _, case, message in sorted(found)[: 8 if "Assertion" in place else 1]:
            print(f"{place}, {len(found)} times\n  {case:.600}\n  {message:.1500}")
    print(f"{count:,} inputs in {time.process_time():.0f} CPU seconds, and {sum(map(len, faults.values()))} faults")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
