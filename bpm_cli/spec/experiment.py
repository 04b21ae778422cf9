"""The schema of an experiment. Each model validates its own section, and its own `data.simulate`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema, model_validator

from bpm_cli.errors import suggestion
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.fields import LARGEST_COUNT, Count, Positive, Proportion, Spec, Whole, Word, to_whole, to_word
from bpm_cli.spec.priors import PriorField

MOST_CHAINS = 1024
"""More than a large cluster runs at once, and few enough for one folder's checkpoints."""
MOST_METHODS = 200
"""More than any table that a person would read."""
_LEAST_RESTART_DRAWS = 20
"""Fewer have no autocorrelation time."""
ProposalName = Literal["auto", "random_walk", "independence", "mixed", "transport", "surrogate", "prior"]


def _count_or_word(*words: str, lists: bool = False) -> tuple[PlainValidator, WithJsonSchema]:
    def count(value: Any) -> int:
        number = to_whole(value)
        if not 1 <= number <= LARGEST_COUNT:
            raise ValueError(f"must be a whole number from 1 to {LARGEST_COUNT:,}, not {value!r:.40}")
        return number

    def validate(value: Any) -> Any:
        if lists and isinstance(value, list | tuple) and value:
            return [count(item) for item in value]
        if isinstance(value, str) and value.strip()[:1].isalpha():
            if to_word(value) not in words:
                raise ValueError(f"must be a number or a rule, not {value!r:.40}. {suggestion(value, words)}")
            return to_word(value)
        return count(value)

    whole = {"type": "integer", "minimum": 1}
    forms = [whole, {"enum": list(words)}, *([{"type": "array", "items": whole}] if lists else [])]
    return PlainValidator(validate), WithJsonSchema({"anyOf": forms})


def _label(text: str) -> str:
    if not text.strip() or len(text) > 100 or not text.isprintable():
        raise ValueError("must be 1 to 100 printable characters")
    return text


Label = Annotated[str, AfterValidator(_label)]
SampleRule = Literal["auto", "static", "adaptive"]


class Method(Spec):
    """One sampler to run."""

    name: Label | None = None
    """Its label in tables and file names. Default: the sampler and the numbers, such as `BPM-RQMC`."""
    sampler: Annotated[Literal["ipm", "cpm", "bpm"], Word] = "bpm"
    """Redraw all the random numbers, move them all a little, or redraw one block."""
    numbers: Annotated[Literal["auto", "mc", "rqmc"], Word] = "auto"
    """Plain Monte Carlo or scrambled nets. `auto` chooses when N is `auto`, and is otherwise `mc`."""
    N: Annotated[int | list[int] | SampleRule, *_count_or_word("auto", "static", "adaptive", lists=True)] = "auto"
    """The number of samples, one for each unit, or a rule."""
    G: Annotated[int | Literal["auto"], *_count_or_word("auto")] = "auto"
    """The number of blocks, for `bpm`."""
    correlation: Proportion | None = None
    """For `cpm`, the correlation of each number with its last value, tuned if left out. For `bpm`, moves the
    chosen block in this way instead of redrawing it."""
    target_variance: Positive | None = None
    """The variance of one block's log estimate that the rule for N aims at. Default: the theory's optimum."""
    importance: Annotated[str, Word] | None = None
    """In place of `model.importance`, for this method alone."""
    estimator: Annotated[str, Word] | None = None
    """In place of `model.estimator`, for this method alone."""
    proposal: Annotated[ProposalName, Word] | None = None
    """In place of `mcmc.proposal`, for this method alone."""

    @property
    def model_keys(self) -> dict[str, str]:
        """What it changes in the model section. These choose how the likelihood is estimated, and not what it is."""
        return self.model_dump(include={"importance", "estimator"}, exclude_none=True)

    @property
    def correlated(self) -> bool:
        return self.sampler == "cpm" or self.correlation is not None

    @property
    def label(self) -> str:
        return self.name or f"{self.sampler}-{self.numbers}".removesuffix("-auto").upper()

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.correlated and self.numbers == "rqmc":
            cause = "sampler: cpm" if self.sampler == "cpm" else "a correlation"
            raise ValueError(
                f"combines {cause} with numbers: rqmc, but a correlated move does not keep the points a net. "
                "Use numbers: mc, or sampler: bpm with no correlation"
            )
        if self.sampler == "ipm" and self.correlation is not None:
            raise ValueError("gives a correlation to ipm, which redraws everything. Use sampler: cpm or bpm")
        if self.sampler != "bpm" and self.G not in ("auto", 1):
            raise ValueError(f"gives G to {self.sampler}, which has one block. Remove G, or use sampler: bpm")
        if self.correlated and self.N == "adaptive":
            raise ValueError(
                "combines N: adaptive with a correlated move, which needs the same number of samples at "
                "every iteration. Use N: static"
            )
        return self


class Restart(Spec):
    """Chains that were given up, and from which the next ones were tuned."""

    iterations: Count
    """Per chain, burn-in included."""
    burn_in: Whole
    """Of those."""


class Mcmc(Spec):
    """The chains of every method."""

    iterations: Count | None = None
    """Per chain, burn-in included. Default: go on until the chains have converged."""
    burn_in: Whole | None = None
    """Iterations that adapt the proposal and are not kept. Default: a fifth of `iterations`, at most 10,000."""
    chains: Annotated[Count, Field(le=MOST_CHAINS)] = 4
    """Independent replications of each method."""
    thin: Count = 1
    """Keep one draw in this many."""
    proposal: Annotated[ProposalName, Word] = "auto"
    """How theta is proposed. `mixed` alternates at random between the random walk and independence moves, and
    `transport` between those moves and steps through a map that makes the posterior nearly normal. `surrogate` takes
    many such steps on a cheap approximation for each estimate."""
    target_acceptance: Proportion | None = None
    """What the random walk's step size is adapted to. Default: the optimum for the estimator's noise."""
    target_ess: Count = 1000
    """Without `iterations`: the bulk and tail ESS that every parameter must reach."""
    max_iterations: Count = 200_000
    """Without `iterations`: where to stop if the target is not reached."""
    restarts: list[Restart] | None = None
    """What a run that tuned itself again writes in `config.yaml`, so that it can be repeated. Leave it as it is."""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        key, length = ("iterations", self.iterations) if self.iterations else ("max_iterations", self.max_iterations)
        burn_in = length // 5 if self.burn_in is None else self.burn_in
        if burn_in >= length:
            raise ValueError(
                f"has burn_in ({burn_in}) not below {key} ({length}), so no draw would be kept. "
                f"Lower mcmc.burn_in or raise mcmc.{key}"
            )
        if self.thin > length - burn_in:
            raise ValueError(f"has thin ({self.thin}) above the iterations after burn-in. Lower mcmc.thin")
        if any(each.iterations - each.burn_in < _LEAST_RESTART_DRAWS * self.thin for each in self.restarts or []):
            raise ValueError("has a restart with too few draws to tune from. Delete mcmc.restarts")
        return self


class Experiment(Spec):
    """A model, its data and the samplers to run on it."""

    name: Label = "experiment"
    """Names the results folder. Default: the config file's stem."""
    seed: Whole = 1
    """Fixes every draw."""
    model: dict[str, Any]
    """The model's `kind` and that kind's keys."""
    data: DataSpec = Field(default_factory=DataSpec)
    """A file, or a simulation."""
    priors: dict[str, PriorField] = Field(default_factory=dict)
    """By a parameter's name, its term's name or its class; the most specific wins."""
    prior_only: bool | None = None
    """Whether to draw from the priors alone, and leave out the likelihood. `methods` then play no part."""
    methods: Annotated[list[Method], Field(min_length=1, max_length=MOST_METHODS)] = Field(
        default_factory=lambda: [Method()]
    )
    """Default: one block sampler, tuned automatically."""
    baseline: str | None = None
    """The method that the ratio columns divide by. Default: the last."""
    mcmc: Mcmc = Field(default_factory=Mcmc)
    """Chain lengths and the proposal."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        labels = [method.label for method in self.methods]
        folded = [label.casefold() for label in labels]
        for label in labels:
            if folded.count(label.casefold()) > 1:
                raise ValueError(f"has two methods named '{label}'. Give each a name of its own")
        proposals = {self.mcmc.proposal, self.methods[0].proposal}
        if self.mcmc.restarts and (len(labels) > 1 or proposals & {"random_walk", "prior"}):
            raise ValueError("has mcmc.restarts, which belong to the one method of an earlier run. Delete them")
        if self.baseline is not None and self.baseline not in labels:
            raise ValueError(
                f"has a baseline, '{self.baseline}', that is no method. {suggestion(self.baseline, labels)}"
            )
        return self
