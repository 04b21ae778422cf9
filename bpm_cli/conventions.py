"""What a stored run keeps from the release that began it, so that it goes on to the same posterior.

A run records the format that it began in. This module alone knows what a format means: it turns the number into
named options, and the rest of the package asks for those. Every option is true for a new run.

An option is needed when a change would give an old run other data, another model, other columns of draws or another
scale for theta, or would refuse it. A changed estimator needs none, since resuming detects that by itself.
"""

from dataclasses import dataclass, field, fields

FORMAT_VERSION = 3
"""Of everything in `checkpoints/`. Release a1f56c5 wrote format 1, and 46b06a3 format 2. Raise it with the first
new option, or the first change to a stored field, after a release."""


def _since(format_version: int) -> bool:
    """An option that holds for runs begun in this format or a later one."""
    return field(default=True, metadata={"since": format_version})


@dataclass(frozen=True)
class Conventions:
    repairs_data: bool = _since(2)
    """Summary rows, merged cells and variant labels are repaired, and a file's own codes and order of labels hold.
    Otherwise the cells stand as pandas reads them."""
    keeps_clean_files: bool = _since(3)
    """A row is skipped only if it is marked as a summary and all its numbers agree, and only a column of groups is
    filled down. Otherwise the rows in `recorded_notes` are skipped, and any column of sparse labels is filled."""
    keeps_declared_labels: bool = _since(3)
    """`NA` is a label where a file declares it to be one. Otherwise it is always a missing value."""
    reads_calendars: bool = _since(2)
    """A series finds its column of times and counts its gaps. Otherwise each row is one step."""
    parses_as_r: bool = _since(2)
    """In a formula, `&`, `|`, `%in%` and a spline's knots mean what they do in R. Otherwise they are formulaic's."""
    computes_as_r: bool = _since(3)
    """`%%` and `round` are R's in every expression. Otherwise a rate groups `%%` like `*` and rounds a half upwards,
    and a formula rounds to decimals as NumPy does."""
    codes_as_r: bool = _since(3)
    """A formula takes a file's dates, logical columns, contrasts and orders of levels as R does, and so the codes and
    positions of a factor's levels. Otherwise dates are labels, a logical is a number, and the rest is ignored."""
    checks_offsets: bool = _since(2)
    """An exposure that was given without its logarithm is refused. Otherwise it gets a note."""
    checks_noise: bool = _since(2)
    """A model whose effects cannot be told from its noise is refused."""
    checks_noise_in_every_kind: bool = _since(3)
    """So is a series or a subsampled regression that fits its response exactly."""
    weighs_defaults: bool = _since(3)
    """Centring and default priors count a row as often as its weight says. Otherwise each row counts once."""
    centres_effects: bool = _since(2)
    """Theta holds the covariance of the effects of centred covariates. Otherwise, that of the effects as written."""
    rescales_series: bool = _since(2)
    """Theta holds a series' parameters as its `SeriesSpace` has them. Otherwise each is on its plain scale."""
    integrates_coefficients: bool = _since(2)
    """A mixed model with many coefficients may integrate them unasked. Otherwise they are sampled."""

    recorded_notes: tuple[str, ...] | None = None
    """No option, but the notes of a stored run that has finished, which alone say what rows it skipped."""

    @classmethod
    def of_format(cls, format_version: int, recorded_notes: tuple[str, ...] | None = None) -> "Conventions":
        options = {each.name: format_version >= each.metadata["since"] for each in fields(cls) if each.metadata}
        return cls(**options, recorded_notes=recorded_notes)


CURRENT = Conventions()
"""Those of a new run."""
