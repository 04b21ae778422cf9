"""The keys of a config's `model` section under `kind: dynamics`, which is also called `compartments`."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field

from bpm_cli.files.series import TimeKey
from bpm_cli.models.base import ModelSpec
from bpm_cli.models.dynamics.starts import Start
from bpm_cli.spec.fields import Number, Positive, Spec


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Names = Annotated[list[str], BeforeValidator(as_list)]


class FlowSpec(Spec):
    """Heads that move from one compartment to another."""

    model_config = ConfigDict(serialize_by_alias=True)
    source: str | None = Field(None, alias="from")
    """Where they come from. Left out, they are births or arrivals."""
    to: str | None = None
    """Where they go. Left out, they leave the population."""
    rate: str
    """For each head in `from`, in a unit of time. With no `from`, the total."""
    noise: str | None = None
    """In a step of length h, the rate is multiplied by a gamma variable of mean 1 and variance noise^2 / h."""


class StateSpec(Spec):
    """A real number that changes in time. With neither `drift` nor `next` it keeps its value."""

    initial: str = "0"
    """Its value at `start`: an expression or a distribution."""
    drift: str | None = None
    """Its derivative in time."""
    noise: str | None = None
    """A step of length h adds h drift + sqrt(h) noise z, where z is standard normal."""
    next: str | None = None
    """Its value one step later: an expression or a distribution."""


class DoseSpec(Spec):
    """Amounts that the data add to states. NONMEM's columns EVID, MDV, CMT, RATE, II and ADDL are read if present."""

    amount: str
    """The column of amounts."""
    into: str | list[str] | dict[str, str] | None = None
    """The state that takes the doses, or one for each value of CMT. Default: CMT names or numbers the states."""
    fraction: str | dict[str, str] = "1"
    """The share of a dose that arrives (the bioavailability), or one for each state."""
    lag: str | dict[str, str] = "0"
    """The time after which a dose arrives, or one for each state."""


class DynamicsKeys(ModelSpec):
    time: TimeKey = None
    """A column of numbers or dates, which count in days. Default: the column that is plainly the time."""
    start: Start = None
    """When `initial` holds: a number, a date, or a column. Default: one usual gap before each series' first row."""
    step: Positive | None = None
    """The longest Euler step, in the unit of `time`. Default: a tenth of the usual gap, halved while that matters."""
    group: str | None = None
    """A column that divides the rows into independent series, which share the parameters."""
    varying: Names = []  # noqa: RUF012
    """Parameters that differ between groups, each normally about its own value, with the sd `sd_<group>__<name>`."""
    correlated: bool = False
    """Whether the varying parameters are correlated. The correlations are `cor_<group>__<name>__<name>`."""
    index: dict[str, int | list[str]] = {}  # noqa: RUF012
    """Strata, as a number or a list of labels. With `a: 7`, a key such as `S[a]` stands for seven."""
    tables: dict[str, str | list[Number] | list[list[Number]]] = {}  # noqa: RUF012
    """Numbers by stratum, read as `N[a]` or `C[a, b]`: a CSV file, a list, or a list of rows."""
    constants: dict[str, str | list[str]] = {}  # noqa: RUF012
    """Names for fixed numbers. A key with an index may have a list, with a value for each stratum."""
    derived: dict[str, str] = {}  # noqa: RUF012
    """Names for expressions, such as `R0: beta / gamma`. Others may use them, and the outputs summarise them."""
    initial: dict[str, str | list[str]] = {}  # noqa: RUF012
    """Every compartment, and its value at `start`, which is rounded to a whole number unless `deterministic`."""
    flows: dict[str, FlowSpec] = {}  # noqa: RUF012
    """Each flow by name, with its `from`, `to` and `rate`."""
    deterministic: bool = False
    """Whether the flows are real numbers that move at their rates, with no chance in them."""
    states: dict[str, StateSpec] = {}  # noqa: RUF012
    """Each real state by name, with its `initial` value and its `drift` and `noise`, or its `next` value."""
    doses: DoseSpec | None = None
    """Which column holds the doses, and where they go."""
    interpolate: Names = []  # noqa: RUF012
    """Columns that go linearly from row to row. Any other holds its value until the next row."""
    observe: Annotated[dict[str, str], Field(min_length=1)]
    """Each observed column, and its distribution, such as `poisson(rho * I)`."""

    def located(self, folder: Path) -> Self:
        found = {name: str((folder / path.expanduser()).resolve()) for name, path in self._table_files().items()}
        return self.model_copy(update={"tables": self.tables | found})

    def files(self) -> dict[str, Path]:
        return {f"tables.{name}": path for name, path in self._table_files().items()}

    def _table_files(self) -> dict[str, Path]:
        return {name: Path(table) for name, table in self.tables.items() if isinstance(table, str)}
