"""`s(x)`: a penalised spline, as a term of one level whose effects are the coefficients of a basis.

    f(x) = straight(x) a + wiggly(x) b,    a ~ normal(0, a coefficient's default sd),    b ~ normal(0, sds)

Over the fitted rows both parts sum to zero, the wiggly part is orthogonal to the straight one, and its variance is
sds^2 on average. A factor in `by` gives each level such a curve, with an `sds` of its own. A number in `by` multiplies
the curve, which then has a constant too.
"""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.files.cells import number_label
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.formulas.matrix import Column
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.spec.coefficients import WIDTH
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import Term, TermCall, TermContext, TermFit
from bpm_cli.terms.groups import check_effect_priors
from bpm_cli.terms.smooth_call import SmoothCall, letters
from bpm_cli.terms.splines import Cyclic, ThinPlate

MOST_CURVES = 30
"""Of one `by` factor. Each has a parameter for the chain to move."""
_START = 0.5
"""A first guess at an sds, as a share of the spread that is left to the term."""
_ALIASED = 1e-8
"""A column is a combination of others if they leave less than this share of its size."""
_UNLIKE_SCALES = 10.0
"""Two variables whose sds differ by more than this factor are hardly in the same unit."""
_GRID_POINTS = 100
_SLICES = (0.05, 0.275, 0.5, 0.725, 0.95)
"""The quantiles of its second variable at which a surface is shown."""
_TREND_DEGREE = 3
"""Of the polynomial in the rank of sds that stands for a coefficient's conditional mean."""


class Smooth(Term):
    population_level = True
    independent_effects = True
    levels = ("all",)

    def __init__(self, context: TermContext, call: TermCall) -> None:
        super().__init__(context, call)
        assert context.design is not None
        design = context.design
        self.call = smooth = SmoothCall.of(call)
        self.name = smooth.name
        if any(term.name == self.name for term in context.earlier):
            smooth.refuse(f"another term is also called {self.name}. Remove one, or rename a column.")
        self._by_levels = _levels_of(smooth, design)
        self._spline = _spline(smooth, self._points(design), context.table)
        weights = np.ones(len(design.rows)) if context.weights is None else context.weights
        weights = weights / weights.sum()
        self._learn_basis(self._points(design), weights)

        curves = range(max(len(self._by_levels), 1))
        self._kept = np.arange(len(curves) * len(self._mixing.T))
        self._curves = self._kept // len(self._mixing.T)
        self._is_straight = self._kept % len(self._mixing.T) < self._straight_count
        self._drop_aliases(context, design)
        self.effects = [f"{place + 1}" for place in range(len(self._kept))]

        by_size = 1.0 if self._is_centred else float(np.sqrt(weights @ self._multipliers(design)[:, 0] ** 2))
        self._width = WIDTH * context.unit / by_size
        names = [self.name + letters(level) for level in self._by_levels] or [self.name]
        if len(set(names)) < len(names):
            names = [f"{self.name}{curve + 1}" for curve in curves]
        prior = f"student_t(3, 0, {self._width:.3g})"
        start = _START * context.spread / by_size
        self.parameters = [Parameter(f"sds_{name}_1", prior, low=0, group="sds", start=start) for name in names]
        own = {
            key: prior for key, prior in context.priors.items() if key in ("sds", *(p.name for p in self.parameters))
        }
        check_effect_priors(self.parameters, own, len(self.parameters))

    @classmethod
    def inputs(cls, call: TermCall) -> list[str]:
        smooth = SmoothCall.of(call)
        return smooth.variables if smooth.by is None else [*smooth.variables, smooth.by]

    @property
    def _is_centred(self) -> bool:
        return self.call.by is None or bool(self._by_levels)

    def _points(self, rows: Design) -> Floats:
        return np.hstack([rows.inputs[variable].values for variable in self.call.variables])

    def _multipliers(self, rows: Design) -> Floats:
        """What each curve is multiplied by in each row."""
        return np.ones((len(rows.rows), 1)) if self.call.by is None else rows.inputs[self.call.by].values

    def _raw_basis(self, points: Floats) -> Floats:
        return np.hstack([np.ones((len(points), 1)), self._spline.straight(points), self._spline.penalised(points)])

    def _learn_basis(self, points: Floats, weights: Floats) -> None:
        """`_mixing` turns the raw basis into one curve's columns: the straight ones, of sd 1, and then the wiggly."""
        raw = self._raw_basis(points) * np.sqrt(weights)[:, np.newaxis]
        count = 1 + self._spline.straight(points[:1]).shape[1]
        triangle = np.asarray(np.linalg.qr(raw[:, :count], mode="r"))
        mixing = np.eye(raw.shape[1])
        mixing[:count, :count] = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, np.newaxis])
        mixing[:count, count:] = -np.linalg.lstsq(raw[:, :count], raw[:, count:], rcond=None)[0]
        mixing[:, count:] /= np.linalg.norm(raw @ mixing[:, count:])
        self._mixing = mixing[:, 1:] if self._is_centred else mixing
        self._straight_count = count - 1 if self._is_centred else count

    def _straight_columns(self, rows: Design) -> Floats:
        points = self._points(rows)
        raw = np.hstack([np.ones((len(points), 1)), self._spline.straight(points)])
        straight = raw @ self._mixing[: raw.shape[1], : self._straight_count]
        places = self._kept[self._is_straight] % len(self._mixing.T)
        return straight[:, places] * self._multipliers(rows)[:, self._curves[self._is_straight]]

    def _drop_aliases(self, context: TermContext, design: Design) -> None:
        """A straight part that the fixed terms or an earlier smooth already hold is left to them."""
        earlier = [term._straight_columns(design) for term in context.earlier if isinstance(term, Smooth)]
        own = self._straight_columns(design)
        others = np.hstack([np.ones((len(own), 1)), design.fixed, *earlier])
        others /= np.fmax(np.abs(others).max(axis=0), 1e-300)
        left = _residuals(own, others)
        is_kept = np.ones(len(self._kept), bool)
        for index, place in enumerate(np.flatnonzero(self._is_straight)):
            column = left[:, index]
            is_kept[place] = np.linalg.norm(column) > _ALIASED * np.linalg.norm(own[:, index])
            if is_kept[place]:
                left[:, index + 1 :] -= np.outer(column, column @ left[:, index + 1 :] / (column @ column))
        if not is_kept.all():
            context.table.note(
                f"Other terms already hold some of the straight part of {self.call.label}, which is left to them."
            )
        if self._by_levels and np.abs(_residuals(self._multipliers(design), others)).max() > _ALIASED:
            context.table.note(
                f"The curves of {self.call.label} are centred, so they give the levels no means of their own. For "
                f"those, add the term {self.call.by}."
            )
        self._kept = self._kept[is_kept]
        self._curves = self._curves[is_kept]
        self._is_straight = self._is_straight[is_kept]

    def _basis(self, points: Floats) -> Floats:
        """A column for each effect, whichever curve it belongs to."""
        return (self._raw_basis(points) @ self._mixing)[:, self._kept % len(self._mixing.T)]

    def design(self, table: Table, rows: Design) -> Part:
        values = self._basis(self._points(rows)) * self._multipliers(rows)[:, self._curves]
        sources = [rows.inputs[text].columns[0] for text in (*self.call.variables, self.call.by) if text]
        reads = frozenset().union(*(source.reads for source in sources))
        column = Column(0, reads, frozenset().union(*(source.numeric for source in sources)))
        group = np.zeros(len(values), np.int64)
        return Part(self.name, list(self.levels), group, values, self.effects, [column] * self.size)

    def factor(self, theta: Floats) -> Floats:
        return np.diag(np.where(self._is_straight, self._width, theta[self.first + self._curves]))

    def simulate(self, reported: Floats, generator: np.random.Generator) -> Floats:
        """The straight part's wide prior says that it is unknown, and would give wild data. It takes the sds too."""
        return reported[self.first + self._curves, np.newaxis] * generator.standard_normal((self.size, 1))

    def report_sections(self, fit: TermFit, generator: np.random.Generator) -> list[ReportSection]:
        effects = fit.draws.effects(self, np.zeros(1, np.int64))[..., 0]
        points, multipliers = self._points(fit.design), self._multipliers(fit.design)
        curves, sizes = [], []
        for curve, level in enumerate(self._by_levels or [None]):
            label = self.call.label if level is None else f"{self.call.label} = {level}"
            is_own = self._curves == curve
            sds = fit.draws.thetas[:, self.first + curve]
            edf = (is_own & self._is_straight).sum() + _wiggly_edf(effects[:, is_own & ~self._is_straight], sds)
            grid, table = self._grid(points[multipliers[:, curve] != 0])
            table = table.assign(**describe_95(effects[:, is_own] @ self._basis(grid)[:, is_own].T), edf=round(edf, 1))
            table.insert(0, "smooth", label)
            curves.append(table)
            sizes.append({"smooth": label, "edf": round(edf, 1), "most": int(is_own.sum())})
        caption = "What each smooth adds to the predictor along its first variable: median and 95% interval."
        advice = "A straight line has 1. If a smooth has nearly the most that its basis allows, try a larger k."
        return [
            ReportSection("smooths", "Smooths", caption, pd.concat(curves), "curves", "x", "effect", "smooth"),
            ReportSection("smooth_edf", "Effective degrees of freedom", advice, pd.DataFrame(sizes), "table"),
        ]

    def _grid(self, points: Floats) -> tuple[Floats, pd.DataFrame]:
        """Where a curve is shown, and the columns that say so. A surface is shown by slices, where they have data."""
        if points.shape[1] == 1:
            x = np.linspace(points.min(), points.max(), _GRID_POINTS)
            return x[:, np.newaxis], pd.DataFrame({"x": x, "z": np.nan, "curve": None})
        slices = []
        for z in np.unique(np.quantile(points[:, 1], _SLICES, method="nearest")):
            gaps = np.abs(points[:, 1] - z)
            near = points[gaps <= np.quantile(gaps, 1 / len(_SLICES), method="higher"), 0]
            label = f"{self.call.variables[1].strip('`')} = {number_label(float(f'{z:.5g}'))}"
            slices.append(
                pd.DataFrame({"x": np.linspace(near.min(), near.max(), _GRID_POINTS), "z": z, "curve": label})
            )
        table = pd.concat(slices, ignore_index=True)
        return table[["x", "z"]].to_numpy(), table


def _levels_of(smooth: SmoothCall, design: Design) -> list[str]:
    """Of the factor in `by`, if there is one. It also checks what kind of column each argument is."""
    for variable in smooth.variables:
        matrix = design.inputs[variable]
        if len(matrix.names) > 1 or not matrix.columns[0].numeric:
            smooth.refuse(f"{variable} must be one column of numbers. For a curve in each level of a factor, use by.")
    if smooth.by is None:
        return []
    matrix = design.inputs[smooth.by]
    if matrix.columns[0].numeric:
        if len(matrix.names) > 1 or np.ptp(matrix.values) == 0:
            smooth.refuse(f"by must be a factor, or one column of numbers that vary, and {smooth.by} is neither.")
        return []
    if len(matrix.names) > MOST_CURVES:
        smooth.refuse(
            f"{smooth.by} has {len(matrix.names):,} levels, and the limit for by is {MOST_CURVES}. For so many, add "
            f"slopes to one curve: ({smooth.variables[0]} | {smooth.by})."
        )
    shared = design.formula.variables[design.formula.inputs[smooth.by][-1]].name
    return [name.removeprefix(shared).removeprefix("[").removesuffix("]") for name in matrix.names]


def _spline(smooth: SmoothCall, points: Floats, table: Table) -> ThinPlate | Cyclic:
    distinct = np.unique(points)[:, np.newaxis] if points.shape[1] == 1 else np.unique(points, axis=0)
    if len(distinct) < smooth.size:
        is_enough = len(distinct) >= points.shape[1] + 2
        fix = f"Write k = {len(distinct)} or less." if is_enough else "Use a plain term in its place."
        smooth.refuse(f"{table.source} has {len(distinct)} distinct values, fewer than k = {smooth.size}. {fix}")
    if smooth.is_cyclic:
        low, high = float(distinct[0, 0]), float(distinct[-1, 0])
        if smooth.period is None:
            table.note(
                f"{smooth.label} takes {low:g} and {high:g} for the same point of its cycle, as mgcv does. If they are "
                "not, as with months 1 and 12, give the cycle's length, as in period = 12."
            )
        return Cyclic(low, smooth.period or high - low, (smooth.size - 1) // 2)
    if points.shape[1] == 2:
        sds = distinct.std(axis=0)
        if np.ptp(distinct, axis=0).min() == 0 or 1 - abs(np.asarray(np.corrcoef(distinct.T))[0, 1]) < _ALIASED:
            smooth.refuse(f"the points of {table.source} lie on one line. Use a smooth of one variable.")
        if sds.max() > _UNLIKE_SCALES * sds.min():
            x, z = smooth.variables
            table.note(
                f"{smooth.label} takes a step of 1 to be as long in both variables, but their sds are {sds[0]:.3g} and "
                f"{sds[1]:.3g}. If their units differ, write s(scale({x}), scale({z}))."
            )
    return ThinPlate.of(distinct, smooth.size)


def _residuals(values: Floats, columns: Floats) -> Floats:
    return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]


def _wiggly_edf(effects: Floats, sds: Floats) -> float:
    """The posterior mean of the hat matrix's trace over these effects, from their draws.

    Each adds 1 - Var(b | sds, data) / sds^2, whatever the other terms and the family are.
    """
    white = effects / np.fmax(sds, 1e-300)[:, np.newaxis]
    ranks = np.searchsorted(np.sort(sds), sds) / len(sds)
    trend = np.column_stack([np.vander(ranks, _TREND_DEGREE + 1), np.median(sds) / (sds + np.median(sds) + 1e-300)])
    if not np.isfinite(white).all():
        return np.nan
    variances = _residuals(white, trend).var(axis=0, ddof=trend.shape[1])
    return max(float((1 - variances).sum()), 0.0)
