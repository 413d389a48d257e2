"""Studies: many solvers on many problems, judged from outside. docs/studies.md is the guide."""

from rsqp.compare._judge import judge
from rsqp.compare._runner import report, run
from rsqp.compare._study import Study

__all__ = ["Study", "judge", "report", "run"]
