"""An example plugin: the hooks that rsqp finds through this package's entry point."""

import os
from collections.abc import Callable
from typing import Any

import rsqp
from rsqp.strategy import Strategy
from rsqp_filter.chain import chain
from rsqp_filter.search import FilterSearch


@rsqp.hookimpl
def rsqp_strategies() -> list[type[Strategy]]:
    return [FilterSearch]


@rsqp.hookimpl
def rsqp_presets() -> dict[str, Any]:
    return {"filter-sqp": {"preset": "default", "globalization": "filter"}}


@rsqp.hookimpl
def rsqp_problems() -> dict[str, Callable[..., rsqp.Problem]]:
    return {"chain": chain}


@rsqp.hookimpl
def rsqp_end(result: rsqp.Result) -> None:
    """An installed observer sees every solve, so it stays quiet unless it is asked."""
    if path := os.environ.get("RSQP_TALLY"):
        with open(path, "a", encoding="utf-8") as file:
            print(result.status_name, result.nit, file=file)
