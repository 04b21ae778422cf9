"""Nonlinear mixed models with normal errors, of a column y against x. A config gives the priors."""

import numpy as np

from bpm_cli import PanelModel

LARGEST = 50.0


def exp(value):
    return np.exp(np.clip(value, -LARGEST, LARGEST))


def logistic_curve(p, x):
    return p.top / (1 + exp((p.middle - x) / p.width))


def emax_curve(p, x):
    return p.base + p.effect * x / (x + exp(p.log_half))


def dose_curve(p, x):
    """The concentration after a dose of 100 by mouth. Absorption is faster than elimination by `excess`."""
    elimination = exp(p.log_cl - p.log_v)
    absorbed = -np.expm1(-p.excess * x) / p.excess
    return 100 * exp(-p.log_v) * (elimination + p.excess) * np.exp(-elimination * x) * absorbed


def mixed_model(curve, real, positive, varying):
    def log_density(p, data):
        return -0.5 * ((data.y - curve(p, data.x)) / p.sigma) ** 2 - np.log(p.sigma)

    parameters = dict.fromkeys(real, "normal(0, 10)") | dict.fromkeys([*positive, "sigma"], "half_normal(10)")
    return PanelModel(parameters=parameters, group="subject", varying=varying, log_density=log_density)


logistic = mixed_model(logistic_curve, ["top", "middle"], ["width"], varying=["top"])
emax = mixed_model(emax_curve, ["base", "effect", "log_half"], [], varying=["base", "log_half"])
dose = mixed_model(dose_curve, ["log_cl", "log_v"], ["excess"], varying=["log_cl", "log_v"])
