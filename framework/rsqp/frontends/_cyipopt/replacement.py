"""Makes `import cyipopt` give our drop-in."""

import functools
import importlib
import importlib.machinery
import importlib.util
import sys
import warnings
from types import ModuleType
from typing import Any

from rsqp.frontends._replacement import Patches

VERSION = "1.7.0"  # of cyipopt, whose interface we have
_EXPORTS = {
    "cyipopt": (
        *("Problem", "minimize_ipopt", "CyIpoptEvaluationError"),
        *("IPOPT_VERSION", "set_logging_level"),
    ),
    "cyipopt.scipy_interface": ("minimize_ipopt",),
    "cyipopt.exceptions": ("CyIpoptEvaluationError",),
}


def apply(patches: Patches, ours: ModuleType) -> None:
    try:
        theirs = importlib.import_module("cyipopt")
    except ImportError:  # also where it is installed without Ipopt's library
        _provide(patches, ours)
        return

    if bound := [own.__qualname__ for own in theirs.Problem.__subclasses__()]:
        warnings.warn(
            f"These classes already derive from cyipopt.Problem, and keep Ipopt: "
            f"{', '.join(bound)}. Call replace_ipopt before you import them.",
            stacklevel=5,
        )
    patches.set_attribute(theirs, "Problem", _strict(ours.Problem))
    minimize = _unless_scipy(theirs.minimize_ipopt, ours.minimize_ipopt)
    for module in theirs, theirs.scipy_interface:
        patches.set_attribute(module, "minimize_ipopt", minimize)


def _provide(patches: Patches, ours: ModuleType) -> None:
    members = vars(ours) | {"Problem": _strict(ours.Problem)}
    for name, exports in _EXPORTS.items():
        spec = importlib.machinery.ModuleSpec(name, loader=None, is_package=name == "cyipopt")
        module = importlib.util.module_from_spec(spec)
        vars(module).update({own: members[own] for own in exports}, __version__=VERSION)
        patches.keep_item(sys.modules, name)
        sys.modules[name] = module
        if name != "cyipopt":
            setattr(sys.modules["cyipopt"], name.removeprefix("cyipopt."), module)


@functools.cache
def _strict(base: Any) -> type:
    """Outside a solve, cyipopt refuses to give an iterate, where our class gives the last."""

    class Problem(base):  # type: ignore[misc]
        def get_current_iterate(self, scaled: bool = False) -> Any:
            self._Problem__setup.require_solving("get_current_iterate")
            return super().get_current_iterate(scaled)

    return Problem


def _unless_scipy(theirs: Any, ours: Any) -> Any:
    """With a `method`, the caller asks for one of SciPy's solvers."""

    @functools.wraps(theirs)
    def minimize_ipopt(
        fun: Any,
        x0: Any,
        args: Any = (),
        kwargs: Any = None,
        method: Any = None,
        *more: Any,
        **keywords: Any,
    ) -> Any:
        chosen = ours if method is None else theirs
        return chosen(fun, x0, args, kwargs, method, *more, **keywords)

    return minimize_ipopt
