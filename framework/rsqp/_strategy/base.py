"""What all kinds of strategy share.

A strategy is a frozen attrs class whose fields are its options. It keeps nothing on
`self`: it returns its state, and gets it back at the next call. States are never changed
in place, so that a watchdog rolls back by holding on to an earlier one.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs


@attrs.frozen
class Structure:
    """What is known of a problem when strategies are chosen. Fixed variables do not count."""

    variables: int  # n
    equalities: int  # the independent ones, as far as is known
    limits: int  # the number of bounded variables and inequalities
    sparse: bool  # whether the Jacobian of the equalities is a CSR array
    has_hessian: bool  # whether `Point.hessian_times` works
    is_simulator: bool  # whether points have `factors` and no `jacobian`
    has_hessian_pattern: bool = False  # whether the problem gives `hessian_sparsity`
    residuals: int = 0  # their number, if the problem is a fit
    has_sparse_residuals: bool = False  # whether their Jacobian is a CSR array

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return max(0, self.variables - self.equalities)


class Strategy:
    """What all kinds share."""

    kind: ClassVar[str]  # its key in a config, which its interface sets
    name: ClassVar[str]  # its value in a config, which you set
    needs_basis: ClassVar[bool] = True  # if True, naming it moves `default` to a step with a basis
    yields_name: ClassVar[bool] = False  # for built-ins: a plugin that had this name keeps it

    def objection(self, structure: Structure, chosen: Mapping[str, "Strategy"]) -> str | None:
        """Called before a run: why this strategy cannot work, and what to choose instead.

        `chosen` holds the strategies of the kinds that come before this one, in the order
        step, restoration, scaling, linear_solver, basis, hessian, cross_term, penalty,
        globalization, acceptance, barrier_update, kkt_solver, recovery. A presolve gets none.
        """
        return None

    def default_partners(self) -> Mapping[str, Any]:
        """Config entries for other kinds, which hold unless the user has chosen for that kind.

        A globalization may give one for `acceptance`, and a step in the full space for `hessian`.
        """
        return {}
