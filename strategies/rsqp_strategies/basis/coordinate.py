import attrs

from rsqp.strategy import Basis, BasisStrategy, LinearSolver, Point, option
from rsqp_strategies.basis._partition import CoordinateBasis
from rsqp_strategies.basis._selection import Rules, coordinate_basis


@attrs.frozen
class Coordinate(BasisStrategy):
    """Variable reduction: Z = [−C⁻¹N; I], from one sparse LU of the basic columns C."""

    name = "coordinate"
    max_growth: float = option(50.0, "Change columns once an entry of C⁻¹N exceeds this.", above=1)
    explicit: bool = option(
        True, "Form Z at each point if it fits, so that no solve with Cᵀ is needed."
    )
    reuse_factors: bool = option(True, "Refine with old factors while that is cheaper.")
    thorough: bool = option(
        True,
        "Take columns from the null space where a matching fails, and judge rank in any units.",
    )

    def decompose(self, point: Point, previous: Basis | None, solver: LinearSolver) -> Basis:
        assert previous is None or isinstance(previous, CoordinateBasis)
        return coordinate_basis(
            point,
            previous,
            solver,
            Rules(self.max_growth, self.explicit, self.reuse_factors, self.thorough),
        )
