"""Warm starts: what one solve hands to the next, in memory or through a file."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from rsqp._arrays import Array
from rsqp._engine.parts import State, Strategies, as_guess, carry
from rsqp._errors import InputError
from rsqp._files import check_version, write_atomically
from rsqp._interfaces import Basis, Guess
from rsqp._model.model import ActiveSet, Model, Point
from rsqp._values import Iterate

WARM_START_VERSION = 1


@attrs.frozen(eq=False)
class WarmStart:
    """A solver's state in the user's own units and numbering, so that scaling may differ later."""

    x: Array
    constraint_count: int | None = None
    basic_columns: Array | None = None
    null_space: Array | None = None
    reduced_hessian: Array | None = None
    products: Array | None = None  # ZᵀW
    multipliers: Array | None = None  # ν of the variables, then of the constraints
    penalty: float | None = None

    @classmethod
    def capture(cls, point: Point, state: State | None) -> "WarmStart":
        x, model = point._sample.x, point.model
        if state is None:
            return cls(x)
        basis, scaling = state.iterate.basis, model._scaling
        null_space = hessian = products = None
        if guess := as_guess(state.curvature, basis):
            null_space = np.zeros((x.size, basis.dimension))
            null_space[model._free] = basis.matrix() * model._sizes[:, None]
            hessian = guess.matrix * scaling.objective
            if guess.products is not None:
                products = np.zeros((basis.dimension, x.size))
                products[:, model._free] = guess.products * scaling.objective / model._sizes
        rows, sizes = _own_rows(model)
        multipliers, active = np.zeros(x.size + scaling.constraints.size), state.iterate.active
        multipliers[rows[active.rows]] = active.multipliers * scaling.objective / sizes[active.rows]
        return cls(
            x,
            scaling.constraints.size,
            None if basis.columns is None else model._free[basis.columns],
            null_space,
            hessian,
            products,
            multipliers,
            None if state.penalty is None else state.penalty * scaling.objective,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        fields: Any = attrs.asdict(self, recurse=False, filter=lambda _, value: value is not None)
        buffer = io.BytesIO()
        np.savez(buffer, format="rsqp-warm-start", version=WARM_START_VERSION, **fields)
        write_atomically(Path(path), buffer.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "WarmStart":
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                fields = {key: a.item() if (a := archive[key]).ndim == 0 else a for key in archive}
        except OSError as error:
            raise InputError(f"{path}: cannot read the warm start ({error.strerror})") from None
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
            fields = {}
        if fields.pop("format", None) == "rsqp-warm-start":
            check_version(fields.pop("version", None), WARM_START_VERSION, f"{path}: ")
            if "x" in fields and fields.keys() <= attrs.fields_dict(cls).keys():
                return cls(**fields)
        raise InputError(f"{path}: not a warm start from rsqp, or a damaged one")

    def check(self, variables: int, constraints: int | None = None) -> None:
        for name, own, found in (
            ("variables", self.x.size, variables),
            ("constraints", self.constraint_count, constraints),
        ):
            if own is not None and found is not None and own != found:
                raise InputError(f"The warm start has {own} {name}, but the problem has {found}")

    def offer_columns(self, model: Model) -> None:
        """Have the first basis start from the old basic columns, unless the user gave some."""
        columns = self.basic_columns
        if columns is None or model.basic_columns is not None or columns.size != model._equal.size:
            return
        if np.isin(columns, model._free).all():
            model.basic_columns = model._free.searchsorted(columns)

    def resume(self, point: Point, basis: Basis, strategies: Strategies) -> State:
        model, scale = point.model, point.model._scaling.objective
        active, guess = ActiveSet(), None
        if self.multipliers is not None:
            rows, sizes = _own_rows(model)
            values = self.multipliers[rows] * sizes / scale
            limit = np.where(values > 0, model.row_upper, model.row_lower)
            binding = ((values != 0) & np.isfinite(limit)).nonzero()[0]
            active = ActiveSet(binding, values[binding])
        if self.null_space is not None and self.reduced_hessian is not None:
            null_space = self.null_space[model._free] / model._sizes[:, None]
            products = self.products
            if products is not None:
                products = products[:, model._free] * model._sizes / scale
            guess = carry(Guess(self.reduced_hessian / scale, products), null_space, basis)
        iterate = Iterate(point, basis, active, 1)
        penalty = None if self.penalty is None else self.penalty / scale
        return State(iterate, strategies.hessian.start(iterate, guess), penalty=penalty)


def _own_rows(model: Model) -> tuple[Array, Array]:
    """For each row of an active set: its place among the user's, and its scale."""
    places = np.concatenate([model._free, model._scaling.variables.size + model._unequal])
    return places, np.concatenate([model._sizes, model._scaling.constraints[model._unequal]])
