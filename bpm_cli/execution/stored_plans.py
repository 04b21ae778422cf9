"""Plans as plain values and back, so that a resumed run need not tune again, nor tune as its start did.

The fields are spelled out because they are a file format, which must outlive changes to the classes.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from bpm_cli.models.base import Model
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.adaptive import AdaptiveRule
from bpm_cli.samplers.mixture import Mixture
from bpm_cli.samplers.proposals import PriorJumps, Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.transport import Transport
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning.plan import Plan, Tuning

Values = dict[str, Any]
_TRANSPORT_FIELDS = "order", "margins", "matrices", "monomials", "coefficients", "freedom"


def plan_values(plan: Plan) -> Values:
    sampler, proposal, rule = plan.sampler, plan.proposal, plan.sampler.adaptive
    jumps: Values | str | None = None
    if isinstance(proposal.jumps, Mixture):
        jumps = _pick(proposal.jumps, "shares", "means", "factors", "freedoms")
    elif proposal.jumps is not None:
        assert isinstance(proposal.jumps, PriorJumps)
        jumps = "prior"
    adaptive = rule and {
        "pilot_layout": _layout_values(rule.pilot_layout),
        **_pick(rule, "pilot_u", "pilot_masses", "central_variances", "rate"),
    }
    return {
        "method": plan.method.model_dump(mode="json", exclude_none=True),
        "layout": _layout_values(sampler.layout),
        "sampler": _pick(sampler, "numbers", "block_count", "correlation"),
        "adaptive": adaptive,
        "proposal": _pick(
            proposal, "centre", "factor", "walk_share", "target_acceptance", "step_scale", "surrogate_steps"
        ),
        "transport": proposal.transport and _pick(proposal.transport, *_TRANSPORT_FIELDS),
        "jumps": jumps,
        "tuning": plan.tuning and asdict(plan.tuning),
        "setup_seconds": plan.setup_seconds,
        "time": plan.time,
        "outlying": list(plan.outlying),
        "modes": plan.modes and _pick(plan.modes, "shares", "means", "factors", "freedoms"),
    }


def plan_from(values: Values, centred_model: Model) -> Plan:
    rule, jumps = values["adaptive"], values["jumps"]
    adaptive = rule and AdaptiveRule(**rule | {"pilot_layout": _layout_from(rule["pilot_layout"])})
    jumps = PriorJumps(centred_model.space) if jumps == "prior" else jumps and Mixture(**jumps)
    transport = Transport(**values["transport"]) if values.get("transport") else None
    return Plan(
        Method.model_validate(values["method"]),
        Sampler(centred_model, _layout_from(values["layout"]), adaptive=adaptive, **values["sampler"]),
        Proposal(jumps=jumps, transport=transport, **values["proposal"]),
        values["tuning"] and Tuning(**values["tuning"]),
        values["setup_seconds"],
        values.get("modes") and Mixture(**values["modes"]),
        values.get("time"),
        tuple(values.get("outlying", ())),
    )


def _pick(source: object, *names: str) -> Values:
    return {name: getattr(source, name) for name in names}


def _layout_values(layout: Layout) -> Values:
    counts = layout.counts[0] if layout.counts.strides == (0,) else layout.counts
    return {"counts": counts, **_pick(layout, "unit_count", "samples", "width", "uniform", "averaging", "renewed")}


def _layout_from(values: Values) -> Layout:
    counts = values["counts"]
    if isinstance(counts, int):
        counts = np.broadcast_to(np.int64(counts), values["unit_count"])
    settings = values["samples"], values["width"], values["uniform"], values["averaging"]
    return Layout(counts, *settings, renewed=values.get("renewed", 0))
