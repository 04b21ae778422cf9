"""The stages of a run that idle cores try out early, so that a first run's kernels are compiled side by side."""

import os
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from bpm_cli.compiled.precompilation import Stage, precompiling
from bpm_cli.models.base import Model, Request
from bpm_cli.models.capabilities import Audited
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.mixture import single_t
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter

_NOTICE = "Compiling for this kind of model, which takes some seconds. Later runs reuse the result."


def precompiled(prepared: Prepared, jobs: int | None, reporter: Reporter) -> AbstractContextManager[None]:
    models = {id(model): model for model in map(prepared.model_of, prepared.experiment.methods)}.values()
    # A user's code may have effects of its own, so it is never run on speculation.
    built_in = [model for model in models if not isinstance(model, Audited)]
    stages: list[Stage] = [_numbers, partial(_proposals, prepared.model)]
    stages += [partial(stage, model) for stage in (_estimate, _chain) for model in built_in]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    return precompiling(stages, min(jobs, cores) if jobs and jobs > 0 else cores, partial(reporter.note, _NOTICE))


def _numbers() -> None:
    Source(Layout.even(1, 1)).draw(np.random.default_rng(0))


def _proposals(model: Model) -> None:
    positions = np.zeros((2, len(model.space)))
    model.space.log_priors(model.space.constrain_many(positions)[0])
    single_t(positions[0], np.eye(len(model.space)), 5.0).log_density(positions)


def _sampler(model: Model) -> Sampler:
    centred = model.centred_at(model.space.start())
    layout = centred.layout(Request(model.preferences.least_samples))
    return Sampler(centred, layout, block_count=min(2, layout.most_blocks))


def _estimate(model: Model) -> None:
    sampler = _sampler(model)
    sampler.estimator()(model.space.start(), sampler.source.draw(np.random.default_rng(0)))


def _chain(model: Model) -> None:
    walk = Proposal(model.space.unconstrain(model.space.start()), 1e-3 * np.eye(len(model.space)))
    Chain(_sampler(model), walk, Schedule(2, 0), 0, ("precompilation",)).advance()
