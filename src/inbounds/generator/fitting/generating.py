"""The steps of `fit` for a generator: choose the rows, learn the flow and the constraint, certify."""

from dataclasses import replace

from inbounds.asking.job import Job
from inbounds.generator.fitting.active_learning import learn_actively
from inbounds.generator.fitting.admission import Rows, admit, announce
from inbounds.generator.fitting.certification import certify, conclude, fresh
from inbounds.generator.fitting.distilling import distil
from inbounds.generator.fitting.progress import Progress
from inbounds.generator.fitting.rounds import Rounds
from inbounds.generator.fitting.selection_bias import note_selection_bias
from inbounds.generator.fitting.validation import Validator
from inbounds.generator.methods.auto import Auto
from inbounds.generator.methods.few_calls import FewCalls
from inbounds.generator.methods.method import Method
from inbounds.generator.model import Model
from inbounds.generator.plain_flow import PlainFlow, measure_memorisation
from inbounds.generator.sampler import Sampler
from inbounds.generator.trainers.fine_tuning import FlowTrainer
from inbounds.generator.trainers.settling import SettlerTrainer
from inbounds.running.oracle import Waiting
from inbounds.search.models.learning import Learning, hand_out, task_of
from inbounds.training.threads import use_idle_cores


def fit_generator(plan: Method, job: Job) -> Model:
    # With no budget of the user's, the examples are checked on top of the usual one.
    rows = admit(
        plan, job, check_all=job.problem.question.size is None and plan.budget < job.budget.cap
    )
    announce(plan, job)
    flow = PlainFlow(rows.training, plan.flow_time, job)
    sampler, certificate = flow.sampler, None
    if sampler.medium.gains_from_threads(sampler.config):
        use_idle_cores()
    try:
        sampler, state = _learn_constraint(plan, flow, rows, job)
        sampler = distil(sampler, state, job)
        certificate = certify(fresh(sampler), plan, state, job)
    except Waiting as waiting:
        hand_out(waiting.rows, job, Learning(task_of(job, sampler.encoding), job))
        state = Progress(stopped="waiting")
    job.remark(job.trials.note_on_infinity(job.trials.rows()) if job.trials.names else "")
    note_selection_bias(sampler, rows.real, job)
    copying = measure_memorisation(sampler, rows.training, job)
    return conclude(sampler, rows.training, plan, state, copying, certificate, job)


def _learn_constraint(
    plan: Method, flow: PlainFlow, rows: Rows, job: Job
) -> tuple[Sampler, Progress]:
    if not (method := plan.stage_two()):
        flow.train()
        return flow.sampler, Progress()
    has_rules, problem = bool(job.problem.rules), job.problem
    plain = replace(flow.sampler, filters_by_rules=has_rules and method.screens)
    # A run that began in rounds goes on in them.
    if (method.few_calls or (rows.scarce and problem.has_check)) and not job.load("constraint"):
        method = (
            method if method.few_calls else FewCalls.plan(problem, method.target, method.budget)
        )
        return learn_actively(method, flow, plain, rows.real, job)
    flow.train()
    method = Auto.plan(problem, method.target, method.budget) if method.few_calls else method
    real = rows.training if rows.scarce else rows.real
    settles = method.settles and plain.medium.suits_settler(plain.encoding)
    kinds = [SettlerTrainer, FlowTrainer] if settles else [FlowTrainer]
    trainers = [kind(method, flow.matching, job) for kind in kinds]
    stage = Rounds(method, trainers, Validator(method, flow.matching, real, job), job)
    return replace(stage.learn(plain), filters_by_rules=has_rules and plan.screens), stage.state
