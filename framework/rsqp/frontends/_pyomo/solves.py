"""The solves of one Pyomo solver object. A model that comes back is kept between them."""

import contextlib
import enum
import time
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TextIO

import attrs

from rsqp._base.errors import InputError
from rsqp._config.config import Config, parse
from rsqp._run.log import Log
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.series import FAILURES, Series
from rsqp._run.solve import solve_for
from rsqp._strategy.kinds import KINDS
from rsqp.frontends._ipopt.options import Options, read_options
from rsqp.frontends._pyomo.kept import NO_VALUE, Instance, Kept
from rsqp.frontends._pyomo.model import BlockData, Layout, Translation
from rsqp.frontends._pyomo.walker import Unsupported
from rsqp.frontends._pyomo.watch import Leaves, are_same

_RECORDS = "_rsqp_records"  # the attribute of a block


@attrs.frozen(kw_only=True)
class Request:
    """What the user asks of one solve."""

    options: Mapping[str, Any]
    writer_config: Mapping[str, Any]
    time_limit: float | None
    streams: Sequence[TextIO]
    warm_start: Any = None
    needs_files: bool = False  # those that only the writer makes


class Solved(NamedTuple):
    layout: Layout
    result: Result


class _Records(weakref.WeakKeyDictionary["Solves", "_Record"]):
    """They are on the block, since its components' rules may refer to it.

    So a solver keeps no model alive, and a model no solver. A clone or a pickle has none of them.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()

    def __deepcopy__(self, memo: Any) -> Any:
        return {}


class Solves:
    """It holds nothing, and is the key to its records on each block."""

    def solve(self, model: Any, request: Request) -> Solved:
        limit = {} if request.time_limit is None else {"max_time": max(request.time_limit, 1e-9)}
        options = read_options({**request.options, **limit})
        attempt = _Attempt(options, request)
        if not _may_be_kept(model, request):
            return attempt.afresh(Translation(model, request.writer_config))

        records = vars(model).get(_RECORDS)
        if not isinstance(records, _Records):
            records = vars(model)[_RECORDS] = _Records()
        record = records.get(self)
        if record is None or record.writer_config != request.writer_config:
            record = records[self] = _Record(request.writer_config)
        return record.solve(model, attempt)


def _may_be_kept(model: Any, request: Request) -> bool:
    if request.warm_start is not None or request.needs_files or not isinstance(model, BlockData):
        return False
    return all(isinstance(own, int | enum.Enum | None) for own in request.writer_config.values())


class _Attempt:
    """The options and the clock of one call."""

    def __init__(self, options: Options, request: Request) -> None:
        self.request, self._options = request, options
        self.spent = 0.0  # against `max_time`

    def observers(self) -> Observers:
        return Observers([*self._options.observers, *map(Log, self.request.streams)])

    def config(self, layout: Layout | Kept) -> Config:
        if _is_underdetermined(layout):
            return _with_interior_step(self._options.config)
        return self._options.config

    def afresh(self, translation: Translation) -> Solved:
        result = solve_for(
            self.observers(),
            translation.problem,
            self.config(translation),
            self.request.warm_start,
            self.spent + translation.seconds,
        )
        return Solved(translation, result)


class _Record:
    """What one solver knows of one block.

    The first solve only notes the values of the leaves. If the second has the same constraints, and
    fixes no more variables, the model is kept. The components that changed are its parameters.
    """

    def __init__(self, writer_config: Mapping[str, Any]) -> None:
        self.writer_config = writer_config
        self._last: Solved | None = None
        self._leaves = Leaves(())
        self._varying: dict[int, Any] = {}  # components, by their ids
        self._kept: Kept | None = None
        self._series: tuple[Series, Config] | None = None
        self._wasted = 0  # the models in a row that were kept for nothing
        self._wait = 0  # solves before the next is kept

    def solve(self, block: Any, attempt: _Attempt) -> Solved:
        solved = translation = None
        instance = self._kept.instance() if self._kept else None
        if instance is not None:
            self._wasted = self._wait = 0
        else:
            translation = Translation(block, self.writer_config)
            started = time.perf_counter()
            self._renew(translation)
            attempt.spent += time.perf_counter() - started
            instance = self._kept.first if self._kept else None

        if instance is not None:
            solved = self._solve_kept(instance, attempt)
        if solved is None:
            solved = attempt.afresh(translation or Translation(block, self.writer_config))
            self._series = None
        self._last = solved
        return solved

    def _renew(self, translation: Translation) -> None:
        for leaf in self._leaves.changed():
            self._varying[id(leaf.parent_component())] = leaf.parent_component()
        self._kept = self._series = None
        self._wait -= 1
        if self._wait < 0 and self._last and _are_alike(translation, self._last.layout):
            # Where each solve changes an expression, ever fewer are kept.
            self._wait = 2**self._wasted - 1
            self._wasted += 1
            if not (translation.has_grey_boxes or translation.has_complementarity):
                with contextlib.suppress(Unsupported, RecursionError, *NO_VALUE):
                    self._kept = Kept(translation, self._varying)
        self._leaves = self._kept.constants if self._kept else Leaves.of(translation.block)

    def _solve_kept(self, instance: Instance, attempt: _Attempt) -> Solved | None:
        """None after a failure or a refusal, so that keeping a model never costs a solution."""
        kept = self._kept
        assert kept is not None
        config = attempt.config(kept)
        if self._series is None or parse(self._series[1]) != parse(config):
            last = self._last
            goes_on = last and last.result.success and _has_same_members(kept, last.layout)
            result = last.result if last and goes_on else None
            self._series = Series(kept.problem, config, instance.parameters, result), config
        try:
            result = self._series[0].solve(
                attempt.observers(),
                instance.x0,
                parameters=instance.parameters,
                limits=instance.limits,
                spent=attempt.spent,
            )
        except InputError:
            return None
        attempt.spent += result.seconds["total"]
        if result.status_name in FAILURES:
            return None
        return Solved(kept.layout(instance), result)


def _has_same_members(first: Layout | Kept, second: Layout) -> bool:
    has_same_variables = are_same(first.variables, second.variables)
    return has_same_variables and are_same(first.constraints, second.constraints)


def _are_alike(first: Layout, second: Layout) -> bool:
    """Whether the first has the second's constraints, and has fixed none of its variables.

    Their lists may still differ, since the writer leaves out what a zero multiplies.
    """
    if set(map(id, first.constraints)) != set(map(id, second.constraints)):
        return False
    return not any(variable.fixed for variable in second.variables)


def _is_underdetermined(layout: Layout | Kept) -> bool:
    """Whether there is no objective, and there are more variables than equalities."""
    if layout.objectives:
        return False
    equalities = sum(constraint.equality for constraint in layout.constraints)
    return bool(len(layout.variables) > equalities)


def _with_interior_step(config: Config) -> Config:
    """Any feasible point will do, but a flowsheet cannot go on from one with no flow.

    An active-set step tends to end on such bounds. The user's own choice of strategies stands.
    """
    given, usual = config.to_dict(), Config().to_dict()
    if any(given.get(kind) != usual[kind] for kind in KINDS):
        return config
    return config.updated({"step": {"name": "barrier", "then": "reduced-qp"}})
