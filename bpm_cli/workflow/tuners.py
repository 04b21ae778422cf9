"""One tuner for each estimator and proposal that an experiment's methods ask for."""

from dataclasses import replace

from bpm_cli.spec.experiment import Method, ProposalName
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter


class Tuners:
    def __init__(self, prepared: Prepared, reporter: Reporter) -> None:
        self._prepared, self._reporter, self._made = prepared, reporter, dict[tuple[int, ProposalName], Tuner]()

    def of(self, method: Method) -> Tuner:
        experiment, model = self._prepared.experiment, self._prepared.model_of(method)
        proposal = method.proposal or experiment.mcmc.proposal
        if (key := (id(model), proposal)) not in self._made:
            mcmc = experiment.mcmc.model_copy(update={"proposal": proposal})
            self._made[key] = Tuner(model, mcmc, experiment.seed, self._reporter.note)
        return self._made[key]

    @property
    def proposal_name(self) -> ProposalName:
        """What `mcmc.proposal` came to, for the first method that follows it."""
        experiment = self._prepared.experiment
        followers = (self.of(method).proposal_name for method in experiment.methods if method.proposal is None)
        return next(followers, experiment.mcmc.proposal)

    def named(self, method: Method) -> Method:
        """The method with its proposal in place of `auto`, unless `proposal_name` says that."""
        name = self.of(method).proposal_name
        return method.model_copy(update={"proposal": name if method.proposal or name != self.proposal_name else None})

    def plan(self, method: Method) -> Plan:
        plan = self.of(method).plan(method)
        return replace(plan, method=self.named(plan.method))
