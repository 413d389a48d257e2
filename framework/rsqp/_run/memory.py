"""What one run leaves to the next on the same model."""

import attrs

from rsqp._base.patterns import Union
from rsqp._config.plan import Plan
from rsqp._engine.state import Algorithm, State
from rsqp._engine.warm_start import WarmStart
from rsqp._model.evaluator import Evaluator
from rsqp._model.scaled import ScaledPoint
from rsqp._model.units import Split
from rsqp._numerics.kkt_system import KKTSystems
from rsqp._run.postsolve import own_warm_start
from rsqp._strategy.hessian import Guess
from rsqp._strategy.step import Hint
from rsqp._strategy.values import Iterate


@attrs.frozen(eq=False)
class Memory:
    split: Split  # with the patterns of the derivatives
    hessian_entries: Union
    kkt: KKTSystems  # with the symbolic factorizations
    plan: Plan
    was_presolved: bool  # if not, the next run does not spend its time on a presolve either
    state: State | None  # the last one, with its scales, its basis and its estimates

    def lend(self, evaluator: Evaluator) -> bool:
        """Give it the patterns, unless a limit has come or gone, or an equality has."""
        if fits := self.split.fits(evaluator):
            evaluator.split, evaluator.hessian_entries = self.split, self.hessian_entries
        return fits

    def multipliers(self) -> WarmStart | None:
        """All that still holds if the patterns do not fit, since the null space has changed."""
        if self.state is None:
            return None
        warm = own_warm_start(self.state.point, self.state)
        return WarmStart(warm.x, warm.constraint_count, multipliers=warm.multipliers)


def continued(
    last: State, point: ScaledPoint, warm: WarmStart | None, algorithm: Algorithm
) -> State:
    """A first state in the last run's units, with its estimates unless `warm` has some."""
    basis, active = last.iterate.basis, last.iterate.active
    near = Iterate(last.point, basis, active, 1)
    if warm is not None:
        return warm.resume(point, near, algorithm)
    guess = Guess.of(last.position.curvature, basis)
    hint = Hint(near=near, active=active, guess=guess, multipliers=basis.given_multipliers)
    return algorithm.start(point, hint)
