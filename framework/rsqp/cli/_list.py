"""`rsqp list`: what the plugins offer, and the options reference."""

import argparse
import inspect
import json
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.options import canonical_key
from rsqp._config.registry import BUILT_IN, OTHER_KINDS, installed
from rsqp._config.settings import Settings
from rsqp._strategy.kinds import KINDS
from rsqp.cli._reference import strategy_reference

LISTS = (*KINDS, *OTHER_KINDS)


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("list", help="list strategies, presets, problems and peers")
    choices = f"{', '.join(LISTS)}, options for every option, or reference for rsqp.strategy"
    parser.add_argument("kind", metavar="KIND", nargs="?", help=choices)
    parser.set_defaults(run=_list)


def _summary(value: Any) -> str:
    return (inspect.getdoc(value) or "").partition("\n")[0] if callable(value) else ""


def _options(owner: type) -> list[tuple[str, str, str, str]]:
    """The name, default, range and description of each option."""
    return [
        (
            field.alias or field.name,
            json.dumps(field.default, default=repr).replace("Infinity", "inf"),
            field.metadata.get("allowed", ""),
            field.metadata.get("doc", ""),
        )
        for field in attrs.fields(owner)
        if field.init
    ]


def _markdown_table(owner: type) -> list[str]:
    rows = [
        f"| `{name}` | `{default}` | {allowed} | {doc} |"
        for name, default, allowed, doc in _options(owner)
    ]
    return (
        ["| Option | Default | Range | Meaning |", "|---|---|---|---|", *rows, ""] if rows else []
    )


def options_reference() -> str:
    lines = ["# Options", "", "This page is the output of `rsqp list options`."]
    lines += ["[The method](method.md#notation) explains the symbols.", ""]
    lines += ["## Top-level keys", "", *_markdown_table(Settings)]
    for kind in KINDS:
        lines += [f"## {kind}", ""]
        for name, _, strategy in installed().offers(kind):
            lines += [f"### {name}", "", _summary(strategy), "", *_markdown_table(strategy)]
    return "\n".join(lines)


PAGES = {"options": options_reference, "reference": strategy_reference}


def _list(options: argparse.Namespace) -> int:
    kinds = LISTS
    if options.kind is not None:
        asked = canonical_key(options.kind)
        if asked in PAGES:
            print(PAGES[asked](), end="")
            return 0
        kinds = tuple(kind for kind in LISTS if asked in (kind, kind + "s"))
        if not kinds:
            raise InputError(
                f"unknown kind '{options.kind}'. {suggestion(asked, [*LISTS, *PAGES])}"
            )
    for kind in kinds:
        print(kind)
        for name, plugin, value in installed().offers(kind):
            origin = "" if plugin in BUILT_IN else f" [{plugin}]"
            print(f"  {name:<24} {_summary(value)}{origin}".rstrip())
            if options.kind is not None and kind in KINDS:
                for key, default, _, doc in _options(value):
                    print(f"      {key} = {default}".ljust(34), doc)
    return 0
