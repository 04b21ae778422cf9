"""A mixed logit. Each person chooses among three products many times, with a taste for quality of their own.

A person's likelihood is an integral over that taste, which is estimated by drawing it from its distribution.
"""

import numpy as np

from bpm_cli import CustomModel

PRODUCTS, CHOICES = 3, 6


def prepare(frame):
    """The file has a row for each choice. The function needs arrays of (products, choices)."""
    people, person = np.unique(frame["person"], return_inverse=True)
    order = np.argsort(person, kind="stable")
    price = frame[[f"price{product}" for product in range(PRODUCTS)]].to_numpy()[order].T
    quality = frame[[f"quality{product}" for product in range(PRODUCTS)]].to_numpy()[order].T
    chosen = frame["chosen"].to_numpy(int)[order], np.arange(len(frame))
    return {
        "price": price - price[chosen],  # Only differences from the chosen product matter.
        "quality": quality - quality[chosen],
        "person": person[order],
        "first_row": np.searchsorted(person[order], np.arange(len(people))),
    }


def log_weights(theta, u, data):
    """u has shape (people, N), and so has the result. bpm averages over N and multiplies over people."""
    price, quality, sd_quality = theta
    taste = (quality + sd_quality * u)[data.person]
    utility = price * data.price[:, :, None] + taste * data.quality[:, :, None]
    best = utility.max(axis=0)
    log_chance = -best - np.log(np.exp(utility - best).sum(axis=0))
    return np.add.reduceat(log_chance, data.first_row)


def simulate(theta, size, generator):
    """Optional: lets a config ask for simulated data, here of `size` people."""
    person = np.repeat(np.arange(size), CHOICES)
    price, quality = generator.normal(size=(2, PRODUCTS, len(person)))
    taste = generator.normal(theta[1], theta[2], size)[person]
    utility = theta[0] * price + taste * quality + generator.gumbel(size=price.shape)
    return {
        "person": person,
        "chosen": utility.argmax(axis=0),
        **{f"price{product}": price[product] for product in range(PRODUCTS)},
        **{f"quality{product}": quality[product] for product in range(PRODUCTS)},
    }


model = CustomModel(
    parameters={"price": "normal(0, 5)", "quality": "normal(0, 5)", "sd_quality": "half_normal(2)"},
    log_estimate=log_weights,
    units=lambda data: len(data.first_row),
    prepare=prepare,
    simulate=simulate,
)
