"""Warm starts as files."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from rsqp._base.errors import InputError
from rsqp._base.files import check_version, write_atomically
from rsqp._engine.warm_start import WarmStart

WARM_START_VERSION = 1


def save_warm_start(warm: WarmStart, path: str | os.PathLike[str]) -> None:
    fields: Any = attrs.asdict(warm, recurse=False, filter=lambda _, value: value is not None)
    buffer = io.BytesIO()
    np.savez(buffer, format="rsqp-warm-start", version=WARM_START_VERSION, **fields)
    write_atomically(Path(path), buffer.getvalue())


def load_warm_start(path: str | os.PathLike[str]) -> WarmStart:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            fields = {key: a.item() if (a := archive[key]).ndim == 0 else a for key in archive}
    except OSError as error:
        raise InputError(f"{path}: cannot read the warm start ({error.strerror})") from None
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
        fields = {}
    if fields.pop("format", None) == "rsqp-warm-start":
        check_version(fields.pop("version", None), WARM_START_VERSION, f"{path}: ")
        if "x" in fields and fields.keys() <= attrs.fields_dict(WarmStart).keys():
            return WarmStart(**fields)
    raise InputError(f"{path}: not a warm start from rsqp, or a damaged one")


def check_fit(warm: WarmStart, variables: int, constraints: int | None = None) -> None:
    for name, own, found in (
        ("variables", warm.x.size, variables),
        ("constraints", warm.constraint_count, constraints),
    ):
        if own is not None and found is not None and own != found:
            raise InputError(f"The warm start has {own} {name}, but the problem has {found}")
