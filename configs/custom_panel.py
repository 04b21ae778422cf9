"""A drug's concentration after one dose by mouth. Absorption, clearance and volume differ between subjects."""

import numpy as np

from bpm_cli import PanelModel


def concentration(log_ka, log_cl, log_v, dose, time):
    ka, k = np.exp(log_ka), np.exp(log_cl - log_v)
    return dose * ka / (np.exp(log_v) * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))


def log_density(p, data):
    """Of each row. A varying parameter has the shape (samples, rows), and so has the result."""
    error = (data.conc - concentration(p.log_ka, p.log_cl, p.log_v, data.dose, data.time)) / p.sigma
    return -0.5 * error**2 - np.log(p.sigma * np.sqrt(2 * np.pi))


def simulate(p, size, generator):
    """Optional: lets a config ask for simulated data. A varying parameter has a value for each of `size` subjects."""
    times = [0.25, 0.5, 1, 2, 4, 6, 9, 12, 24]
    subject, time = np.repeat(np.arange(size), len(times)), np.tile(times, size)
    dose = generator.uniform(3, 6, size).round(1)[subject]
    mean = concentration(p.log_ka[subject], p.log_cl[subject], p.log_v[subject], dose, time)
    return {"subject": subject + 1, "dose": dose, "time": time, "conc": generator.normal(mean, p.sigma).round(2)}


model = PanelModel(
    parameters={
        "log_ka": "normal(0.5, 1)",
        "log_cl": "normal(-3, 1)",
        "log_v": "normal(-0.7, 0.5)",
        "sigma": "half_normal(2)",
    },
    group="subject",
    varying=["log_ka", "log_cl", "log_v"],
    log_density=log_density,
    simulate=simulate,
)
