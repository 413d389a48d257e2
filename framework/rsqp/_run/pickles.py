"""A pickle names the modules of its classes, and those of 0.1.0 have moved."""

import sys

from rsqp._config import hooks
from rsqp._engine import warm_start
from rsqp._run import result


def keep_old_pickles() -> None:
    for name, module in {"_result": result, "_warm": warm_start, "_hooks": hooks}.items():
        sys.modules[f"rsqp.{name}"] = module
