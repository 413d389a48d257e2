from types import SimpleNamespace
from typing import Any, ClassVar

import attrs

from rsqp.peer import Answer, Peer, Task
from rsqp.strategy import Structure, option


@attrs.frozen
class Ipopt(Peer):
    """Ipopt with L-BFGS (extra `ipopt`)."""

    requires = ("cyipopt", "ipopt")
    exact: ClassVar[bool] = False
    tolerance: float = option(1e-7, "Its tol.", above=0)
    max_iterations: int = option(3000, "Its max_iter.", at_least=1)

    def solve(self, task: Task) -> Answer:
        import cyipopt

        if cyipopt.Problem.__module__.startswith("rsqp."):
            raise RuntimeError("replace_ipopt has put rsqp in cyipopt's place. Undo that first.")

        numbers = [0]

        def intermediate(_mode: int, number: int, *_: Any) -> None:
            numbers.append(number)

        callbacks = SimpleNamespace(
            objective=task.objective,
            gradient=task.gradient,
            constraints=task.constraints,
            jacobian=task.jacobian_entries,
            jacobianstructure=lambda: task.jacobian_places,
            intermediate=intermediate,
        )
        if self.exact:
            callbacks.hessian = task.hessian_entries
            callbacks.hessianstructure = lambda: task.hessian_places
        limits = task.lower, task.upper, task.constraint_lower, task.constraint_upper
        solver = cyipopt.Problem(task.x0.size, task.constraint_lower.size, callbacks, *limits)
        options = {
            "print_level": 0,
            "sb": "yes",
            "tol": self.tolerance,
            "constr_viol_tol": 1e-7,  # its usual 1e-4 is beyond what the judge allows
            "max_iter": self.max_iterations,
            "bound_relax_factor": 1e-11,  # its usual 1e-8 leaves violations that the judge refuses
            "max_wall_time": float(task.time_limit),
            "hessian_approximation": "exact" if self.exact else "limited-memory",
        }
        for name, value in options.items():
            solver.add_option(name, value)
        x, info = solver.solve(task.x0)
        status = info["status_msg"].decode()
        return Answer(x, info["status"] in (0, 1), status, numbers[-1], -info["mult_g"])


@attrs.frozen
class IpoptExact(Ipopt):
    """Ipopt with the problem's exact Hessian (extra `ipopt`)."""

    exact = True

    def objection(self, structure: Structure) -> str | None:
        return (
            None if structure.has_hessian else "it needs the problem's hessian, and that has none"
        )
