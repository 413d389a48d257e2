"""Sets a run up: the first point, the strategies, the scales and the first state."""

import contextlib

import attrs

from rsqp._base.arrays import keep_freed_memory
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.candidates import applicable
from rsqp._config.plan import make_plan
from rsqp._config.presets import Parsed
from rsqp._engine import consultation
from rsqp._engine.consultation import Context
from rsqp._engine.findings import without_objective
from rsqp._engine.fit_termination import FitTermination
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.progress import Progress
from rsqp._engine.ranges import Ranges
from rsqp._engine.state import State
from rsqp._engine.termination import Termination
from rsqp._engine.verdicts import Verdict
from rsqp._engine.warm_start import WarmStart
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledModel
from rsqp._model.snapshot import Snapshot
from rsqp._numerics.meter import Meter
from rsqp._run.builder import Builder, Called, watched
from rsqp._run.memory import Memory, continued
from rsqp._run.postsolve import presolved_warm_start
from rsqp._run.presolve import presolved
from rsqp._run.start import first_sample, structure_of
from rsqp._run.warm import check_fit
from rsqp._strategy.scaling import Scaling

LARGE = 10_000  # variables


@attrs.frozen(eq=False)
class Beginning:
    """The first point, and the strategies for it. It has no scales yet."""

    evaluator: Evaluator
    sample: Sample
    builder: Builder
    warm: WarmStart | None
    memory: Memory | None  # of the run before on the same model, if its patterns still fit


@attrs.frozen(eq=False)
class SetUp:
    builder: Builder
    context: Context
    warm: WarmStart | None
    last: State | None  # of the run before on the same model, if its units still suit

    @property
    def restoration_leads(self) -> bool:
        restoration, termination = self.builder.algorithm.restoration, self.context.termination
        if self.last or not restoration.leads(self.builder.plan.structure):
            return False
        return not termination.is_feasible(termination.start)

    def memory(self) -> Memory:
        """After the run. A state of the other step would not suit the next run's first."""
        builder, progress = self.builder, self.context.progress
        evaluator, state = progress.point.model.evaluator, progress.best
        if state and (
            state.algorithm is not builder.algorithm or state.point is not progress.point
        ):
            state = None
        return Memory(
            split=evaluator.split,
            hessian_entries=evaluator.hessian_entries,
            kkt=builder.kkt,
            plan=builder.plan,
            was_presolved=evaluator.presolved.has_changes,
            state=state,
        )


def begin(
    evaluator: Evaluator,
    parsed: Parsed,
    *,
    warm: WarmStart | None,
    memory: Memory | None,
    meter: Meter,
    log: IterationLog,
) -> Beginning:
    if evaluator.start.size > LARGE:
        keep_freed_memory()
    sample = first_sample(evaluator)
    called: Called = {}
    if memory is None or memory.was_presolved:
        sample = _presolve(evaluator, sample, parsed, called)
    if memory and not memory.lend(evaluator):
        warm = warm or memory.multipliers()
        memory = None
    if warm:
        check_fit(warm, sample.x.size, sample.constraints.size)
        warm = presolved_warm_start(warm, evaluator.presolved, sample)

    plan = memory.plan if memory else make_plan(parsed, structure_of(evaluator, sample))
    builder = Builder(plan, meter, log.note, called)
    evaluator.kkt = builder.kkt
    if memory:
        builder.kkt.continue_from(memory.kkt)
    return Beginning(evaluator=evaluator, sample=sample, builder=builder, warm=warm, memory=memory)


def _presolve(evaluator: Evaluator, sample: Sample, parsed: Parsed, called: Called) -> Sample:
    """Give the evaluator its presolved problem, if there is one. Returns the first point."""
    candidates = parsed.candidates["presolve"]
    if not candidates or evaluator.problem.basic_columns is not None:  # those count on every row
        return sample
    offsets = evaluator.linear_offsets()
    if offsets is None:
        return sample
    candidates = applicable(candidates, structure_of(evaluator, sample), chosen={})
    reductions = [watched(candidate, called, notices=[]).reduce for candidate in candidates]
    found = presolved(evaluator, sample.jacobian, offsets, reductions)
    if found is None:
        return sample
    unchanged, evaluator.presolved = evaluator.presolved, found
    try:
        return first_sample(evaluator)
    except EvaluationError:  # as the slope of √x does, once x is fixed at 0
        evaluator.presolved = unchanged
        return sample


def set_up(beginning: Beginning, log: IterationLog) -> SetUp:
    builder, sample, memory = beginning.builder, beginning.sample, beginning.memory
    evaluator, settings = beginning.evaluator, builder.plan.parsed.settings
    last = memory.state if memory else None
    model = _scaled_model(evaluator, builder.algorithm.scaling, Snapshot(evaluator, sample), last)
    if last and model.units is not last.point.units:
        last = None  # the data has outgrown those units, and so its estimates too
    start = model.of(sample)
    ranges = Ranges(sample, is_warm=bool(beginning.warm or memory))
    kind = Termination if evaluator.residuals is None else FitTermination
    context = Context(
        termination=kind(settings, start, ranges),
        progress=Progress(settings, start, log, ranges),
    )
    return SetUp(builder=builder, context=context, warm=beginning.warm, last=last)


def _scaled_model(
    evaluator: Evaluator, scaling: Scaling, snapshot: Snapshot, last: State | None
) -> ScaledModel:
    if last is None:
        return ScaledModel(evaluator, scaling.start(snapshot))
    old = last.point.model
    scales = scaling.update(old.scales, snapshot)
    if scales is None:
        return ScaledModel(evaluator, old.scales, old.units)
    return ScaledModel(evaluator, scales)


def restore_first(setup: SetUp) -> Verdict | None:
    """Restore the start before the first step. A verdict comes only from a limit."""
    algorithm, termination = setup.builder.algorithm, setup.context.termination
    tolerance = termination.settings.feasibility_tolerance
    with contextlib.suppress(BreakdownError, EvaluationError):
        way = algorithm.restoration.restore(termination.start, tolerance, algorithm.tools)
        for restored in way:
            if verdict := consultation.visit(restored, setup.context):
                return verdict
    return None


def first_state(setup: SetUp) -> State:
    builder, progress = setup.builder, setup.context.progress
    termination = setup.context.termination
    start = termination.start
    if setup.last:
        return progress.keep(continued(setup.last, start, setup.warm, builder.algorithm))
    if found := without_objective(progress.point, builder.algorithm, termination):
        return progress.keep(found)
    warm = setup.warm or WarmStart(start.sample.x)
    warm.offer_columns(start.model)
    near = builder.first_iterate(progress.point, progress.restored_basis)
    return progress.keep(warm.resume(progress.point, near, builder.algorithm))
