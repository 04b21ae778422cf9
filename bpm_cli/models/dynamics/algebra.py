"""Linear algebra in place, on the few states of one point. Every last axis is a whole number of lanes."""

from bpm_cli.arrays import Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline
from bpm_cli.compiled.lanes import WIDTH, load, store


@bare_inline
def clear(vector: Floats) -> None:
    for column in range(0, len(vector), WIDTH):
        store(vector, (column,), lanes.spread(0.0))


@bare_inline
def add(vector: Floats, scale: float, other: Floats) -> None:
    for column in range(0, len(vector), WIDTH):
        store(vector, (column,), load(vector, (column,)) + scale * load(other, (column,)))


@bare_inline
def dot(vector: Floats, other: Floats) -> float:
    products = lanes.spread(0.0)
    for column in range(0, len(vector), WIDTH):
        products += load(vector, (column,)) * load(other, (column,))
    return lanes.total(products)


@bare_inline
def multiply(out: Floats, vector: Floats, matrix: Floats) -> None:
    """The vector times the matrix."""
    for column in range(0, matrix.shape[1], WIDTH):
        values = lanes.spread(0.0)
        for index in range(len(matrix)):
            values += vector[index] * load(matrix, (index, column))
        store(out, (column,), values)


@bare_inline
def add_square(matrix: Floats, scale: float, vector: Floats) -> None:
    """Add a multiple of the vector's outer product."""
    for index in range(len(matrix)):
        add(matrix[index], scale * vector[index], vector)
