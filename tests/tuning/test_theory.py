import json
import math

import pytest

from bpm_cli.tuning import theory
from tests.support import shared_file


def test_the_theory_agrees_with_the_reference_to_three_digits():
    expected = json.loads(shared_file("reference/theory.json").read_text())
    for point in expected["points"]:
        sigma, rho = math.sqrt(point["variance"]), point["rho"]
        assert theory.inefficiency(sigma, rho) == pytest.approx(point["inefficiency"], rel=2e-4)
        assert theory.acceptance(sigma, rho) == pytest.approx(point["acceptance"], rel=2e-4)
    for best in expected["optima"]:
        rho, rate = 1 - 1 / best["G"], best["rate"]
        sigma = theory.optimal_sigma(rho, rate)
        ours = [sigma, sigma**2 / best["G"], theory.acceptance(sigma, rho), theory.computing_time(sigma, rho, rate)]
        theirs = [best[name] for name in ("sigma", "block_variance", "acceptance", "computing_time")]
        assert ours == pytest.approx(theirs, rel=2e-4)


@pytest.mark.parametrize(("rate", "limit"), [(0.5, 2.16), (1.5, 0.82)])
def test_the_optimum_tends_to_the_papers_constants(rate, limit):
    rho = 1 - 1e-5
    assert theory.optimal_sigma(rho, rate) * math.sqrt(1 - rho**2) == pytest.approx(limit, abs=0.005)
