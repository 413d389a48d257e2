from collections.abc import Callable

import attrs
import numpy as np

from rsqp.peer import Answer, Peer, Task
from rsqp.strategy import Array, option


def _filling(function: Callable[[Array], Array]) -> Callable[[Array, Array], None]:
    def fill(x: Array, out: Array) -> None:
        out[:] = function(x)

    return fill


@attrs.frozen
class Uno(Peer):
    """Uno's filter SQP with L-BFGS (extra `uno`)."""

    requires = ("unopy", "uno")
    tolerance: float = option(1e-7, "Its primal and dual tolerances.", above=0)
    max_iterations: int = option(3000, "Its max_iterations.", at_least=1)

    def solve(self, task: Task) -> Answer:
        import unopy

        bounds = task.lower.tolist(), task.upper.tolist()
        model = unopy.Model(
            unopy.PROBLEM_NONLINEAR, task.x0.size, *bounds, unopy.ZERO_BASED_INDEXING
        )
        model.set_objective(unopy.MINIMIZE, task.objective, _filling(task.gradient))
        if count := task.constraint_lower.size:
            rows, columns = (places.tolist() for places in task.jacobian_places)
            limits = task.constraint_lower.tolist(), task.constraint_upper.tolist()
            jacobian = len(rows), rows, columns, _filling(task.jacobian_entries)
            model.set_constraints(count, _filling(task.constraints), *limits, *jacobian)
        model.set_initial_primal_iterate(task.x0.tolist())
        solver = unopy.UnoSolver()
        solver.set_preset("filtersqp")
        options = {
            "logger": "SILENT",
            "hessian_model": "LBFGS",
            "primal_tolerance": self.tolerance,
            "dual_tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
            "time_limit": float(task.time_limit),
        }
        for name, value in options.items():
            solver.set_option(name, value)
        found = solver.optimize(model)
        status = f"{found.optimization_status.name}, {found.solution_status.name}"
        success = found.solution_status == unopy.FEASIBLE_KKT_POINT
        return Answer(
            np.array(found.primal_solution[: task.x0.size]),
            success,
            status,
            found.number_iterations,
        )
