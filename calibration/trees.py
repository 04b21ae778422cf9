"""Random phylogenies, each with its correlation matrix made apart from the package's own reading of a tree."""

import numpy as np

from bpm_cli.arrays import Floats


def random_tree(count: int, generator: np.random.Generator) -> tuple[str, Floats]:
    """A Newick tree whose tips are 0, 1, ...; and for each tip and branch, what one normal step there adds to the tip.

    The loadings times their transpose are the correlation matrix.
    """
    clades = [(str(tip), [tip], 0.0) for tip in range(count)]
    loadings, height = [], 0.0
    while len(clades) > 1:
        height += generator.exponential(1 / len(clades))
        pair = [clades.pop(generator.integers(len(clades))) for _ in range(2)]
        for _, tips, below in pair:
            loadings.append(np.isin(np.arange(count), tips) * np.sqrt(height - below))
        text = ",".join(f"{text}:{height - below!r}" for text, _, below in pair)
        clades.append((f"({text})", pair[0][1] + pair[1][1], height))
    return f"{clades[0][0]};", np.array(loadings).T / np.sqrt(height)
