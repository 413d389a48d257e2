"""`ExternalGreyBoxBlock`: equations, outputs and costs that a Python object computes."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rsqp._base.arrays import Array, Matrix, dense
from rsqp._base.errors import InputError, import_extra
from rsqp._model import shapes
from rsqp._model.blocks import Block, Stack, constraint_groups
from rsqp._model.problem import Problem
from rsqp.frontends._pyomo.blocks import as_blocks
from rsqp.frontends._pyomo.functions import outside_its_domain

pyomo = import_extra("pyomo.environ", "pyomo")


@contextlib.contextmanager
def as_plain_blocks(model: Any) -> Iterator[list[Any]]:
    """The active grey boxes. Meanwhile they pass for blocks, whose own constraints are written."""
    module = sys.modules.get("pyomo.contrib.pynumero.interfaces.external_grey_box")
    if module is None or not hasattr(model, "block_data_objects"):  # a kernel model has none
        yield []
        return
    with as_blocks(model, module.ExternalGreyBoxBlock):
        yield [
            block
            for block in model.block_data_objects(active=True)
            if isinstance(block, module.ExternalGreyBoxBlockData)
            and block.get_external_model() is not None
        ]


def free_variables(blocks: Sequence[Any]) -> list[Any]:
    members = (v for block in blocks for v in (*block.inputs.values(), *block.outputs.values()))
    return [variable for variable in members if not variable.fixed]


class _Variables:
    """Some of a block's variables, as a function of x. The fixed ones are constants."""

    def __init__(self, variables: Sequence[Any], columns: Any) -> None:
        self._fixed = np.array([pyomo.value(v) if v.fixed else 0.0 for v in variables])
        rows = [row for row, variable in enumerate(variables) if not variable.fixed]
        places = rows, [columns[variables[row]] for row in rows]
        self.matrix = sparse.csr_array((np.ones(len(rows)), places), (len(variables), len(columns)))

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x + self._fixed)


class _GreyBox:
    """Its rows are its equalities, and then what it computes for each output less that variable."""

    def __init__(self, block: Any, columns: Any, given: dict[int, bytes]) -> None:
        """`given` holds the last inputs of each model, which several blocks may share."""
        model = self._model = block.get_external_model()
        self.name, self._given = block.name, given
        self._inputs = _Variables(list(block.inputs.values()), columns)
        self._outputs = _Variables(list(block.outputs.values()), columns)
        names = {"equality_constraints": model.equality_constraint_names()}
        names["outputs"] = model.output_names()
        self._counts = {part: len(own) for part, own in names.items() if len(own)}
        self.names = [f"{self.name}.{part}[{name}]" for part in names for name in names[part]]
        padding = sparse.csr_array((len(self.names) - len(block.outputs), len(columns)))
        self._subtracted = sparse.vstack([padding, self._outputs.matrix], format="csr")
        self.has_objective = bool(model.has_objective())
        self.has_jacobian = all(self._gives(f"jacobian_{part}") for part in self._counts)
        self.has_gradient = not self.has_objective or self._gives("grad_objective")
        parts = *self._counts, *["objective"] * self.has_objective
        self.has_hessian = all(hasattr(model, f"evaluate_hessian_{part}") for part in parts)

    def _gives(self, name: str) -> bool:
        """Pyomo's base class has a method that only raises."""
        method = getattr(self._model, f"evaluate_{name}")
        return not getattr(method, "__qualname__", "").startswith("ExternalGreyBoxModel.")

    def _evaluate(self, name: str, x: Array) -> Any:
        """The work may be done when the inputs are set, so they are set only if they change."""
        key, inputs = id(self._model), self._inputs(x)
        with outside_its_domain():
            if self._given.get(key) != (wanted := inputs.tobytes()):
                self._given.pop(key, None)
                self._model.set_input_values(inputs)
                self._given[key] = wanted
            return getattr(self._model, f"evaluate_{name}")()

    def _matrix(self, name: str, x: Array, rows: int) -> Matrix:
        shape = rows, self._inputs.matrix.shape[0]
        return sparse.csr_array(
            shapes.matrix(self._evaluate(name, x), shape, f"{self.name}: {name}")
        )

    def objective(self, x: Array) -> Array:
        return shapes.vector(self._evaluate("objective", x), 1, f"{self.name}: objective")

    def gradient(self, x: Array) -> Array:
        return dense(self._matrix("grad_objective", x, 1) @ self._inputs.matrix)[0]  # type: ignore[no-any-return]

    def _constraints(self, x: Array) -> Array:
        values = np.concatenate(
            [
                shapes.vector(self._evaluate(part, x), count, f"{self.name}: {part}")
                for part, count in self._counts.items()
            ]
        )
        outputs = self._outputs(x)
        values[values.size - outputs.size :] -= outputs
        return values

    def _jacobian(self, x: Array) -> Matrix:
        parts = [self._matrix(f"jacobian_{part}", x, count) for part, count in self._counts.items()]
        return sparse.vstack(parts, format="csr") @ self._inputs.matrix - self._subtracted

    def block(self) -> Block:
        jacobian, pattern = self._jacobian if self.has_jacobian else None, None
        if jacobian is None:
            ones = sparse.csr_array(np.ones((len(self.names), self._inputs.matrix.shape[0])))
            pattern = ones @ self._inputs.matrix + self._subtracted
        names = self.name, self._constraints, f"{self.name}: jacobian"
        return Block(*names, jacobian, 0.0, 0.0, pattern, names=self.names)

    def hessian(self, x: Array, weights: Array, sign: float) -> Matrix:
        """The model gives lower triangles."""
        inputs, equalities = self._inputs.matrix, self._counts.get("equality_constraints", 0)
        if equalities:
            self._model.set_equality_constraint_multipliers(weights[:equalities].copy())
        if weights.size > equalities:
            self._model.set_output_constraint_multipliers(weights[equalities:].copy())
        size = inputs.shape[0]
        found = (self._matrix(f"hessian_{part}", x, size) for part in self._counts)
        lower = sum(found, sparse.csr_array((size, size)))
        if self.has_objective:
            lower = lower + sign * self._matrix("hessian_objective", x, size)
        if sparse.triu(lower, 1).count_nonzero():
            raise InputError(f"{self.name}: a Hessian must be given as its lower triangle alone")
        return inputs.T @ (lower + sparse.tril(lower, -1).T) @ inputs

    def scales(self) -> Array:
        model, scales = self._model, [np.zeros(0)]
        for part, count in self._counts.items():
            kind = "output" if part == "outputs" else "equality"
            factors = getattr(model, f"get_{kind}_constraint_scaling_factors")()
            sizes = abs(shapes.vector(np.zeros(count) if factors is None else factors, count, part))
            scales.append(1 / np.where(sizes > 0, sizes, np.nan))
        return np.concatenate(scales)


class _Joined(Sequence[str]):
    """The model's own names are slow to make, so they are not copied."""

    def __init__(self, first: Sequence[str], second: Sequence[str]) -> None:
        self._first, self._second = first, second

    def __len__(self) -> int:
        return len(self._first) + len(self._second)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(row := range(len(self))[index], range):
            return [self[own] for own in row]
        return self._first[row] if row < len(self._first) else self._second[row - len(self._first)]


def with_grey_boxes(problem: Problem, blocks: Sequence[Any], variables: Sequence[Any]) -> Problem:
    """Their rows follow the problem's own, and their objectives add to its objective."""
    columns = pyomo.ComponentMap((variable, i) for i, variable in enumerate(variables))
    inputs: dict[int, bytes] = {}
    boxes = [_GreyBox(block, columns, inputs) for block in blocks]
    own = [block for group in constraint_groups(problem) for block in group]
    costs, rows = [b for b in boxes if b.has_objective], [b for b in boxes if b.names]
    names, gradient, hessian = problem.constraint_names or (), problem.gradient, problem.hessian
    sign = -1.0 if problem.maximize else 1.0  # a box's objective is a cost, as under cyipopt

    def whole_gradient(x: Array) -> Any:
        assert callable(gradient)
        return gradient(x) + sign * sum(box.gradient(x) for box in costs)

    def whole_hessian(x: Array, weights: Any) -> Any:
        """With a `Stack`, the weights come as a list: an array a block."""
        assert hessian is not None
        parts = iter(weights if rows else [weights])
        first = hessian(x, next(parts) if own else np.zeros(0))
        rest = sum(box.hessian(x, next(parts) if box.names else np.zeros(0), sign) for box in boxes)
        return first + (aslinearoperator(rest) if isinstance(first, LinearOperator) else rest)

    has_gradient = gradient is not None and all(box.has_gradient for box in boxes)
    has_hessian = hessian and has_gradient and all(b.has_hessian and b.has_jacobian for b in boxes)
    fields: dict[str, Any] = {
        "objective": lambda x: problem.objective(x) + sign * sum(box.objective(x) for box in costs),
        "gradient": whole_gradient if has_gradient else None,
        "hessian": whole_hessian if has_hessian else None,
        "hessian_sparsity": None,
    }
    if rows:
        given = np.nan if problem.constraint_scale is None else problem.constraint_scale
        scales = [np.broadcast_to(given, len(names)), *(box.scales() for box in rows)]
        fields |= dict.fromkeys(("jacobian", "jacobian_sparsity"))
        fields |= dict.fromkeys(("constraint_lower", "constraint_upper"))
        fields["constraints"] = Stack((*own, *(box.block() for box in rows)))
        fields["constraint_names"] = _Joined(names, [name for box in rows for name in box.names])
        fields["constraint_scale"] = np.concatenate(scales)
    return attrs.evolve(problem, **fields)
