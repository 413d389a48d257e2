"""Reading the files that users write, and writing ours so that a crash loses nothing."""

import codecs
import gzip
import importlib.util
import math
import os
import re
import sys
import tomllib
import uuid
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rsqp._base.errors import InputError, suggestion
from rsqp._base.options import canonical_key

_MARKS = (  # UTF-32's marks begin like UTF-16's, so they go first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's contents, unpacked if they are gzipped."""
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: a damaged or incomplete gzip file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror})") from None


def read_text(path: Path) -> str:
    return decoded(read_bytes(path), path)


def read_labels(path: Path) -> list[str]:
    """The lines of a file that another program wrote, in whatever encoding it had."""
    return decoded(read_bytes(path), path, "latin-1").removesuffix("\n").split("\n")


def decoded(data: bytes, path: Path, fallback: str | None = None) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            message = f"{path}: line {line} is not Unicode text. Save it as UTF-8."
            raise InputError(message) from None
        text = data.decode(fallback)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().split("\n")[-1]
        raise InputError(
            f"{path}: not valid TOML: {error}, in {line!r:.100}. "
            'Write plain spaces and straight quotes, as in basis = "qr".'
        ) from None


def parse_value(text: str) -> Any:
    """A value typed on a command line: TOML if it reads as such, else plain text."""
    for spelling in (text, text.lower()):
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    try:
        return float(text)
    except ValueError:
        return text.strip()


def table(data: Any, where: str) -> dict[str, Any]:
    """A table with canonical keys, where 'a.b' = 1 stands for a = {b = 1}."""
    if not isinstance(data, Mapping):
        raise InputError(f"{where.rstrip('.: ')}: expected a table, found {data!r}")
    result: dict[str, Any] = {}
    for given, value in data.items():
        if (key := canonical_key(given)) in result:
            raise InputError(f"{where}{given}: given twice, in different spellings. Keep one.")
        result[key] = value
    for dotted in [key for key in result if "." in key]:
        head, _, rest = dotted.partition(".")
        inner = result.get(head, {})
        inner = dict(inner) if isinstance(inner, Mapping) else {"name": inner}
        result[head] = inner | {rest: result.pop(dotted)}
    return result


def check_version(found: Any, known: int, where: str) -> None:
    if isinstance(found, bool) or found not in range(1, known + 1):
        raise InputError(
            f"{where}version: this rsqp reads format {known}, found {found!r}. Upgrade rsqp."
        )


def plain(value: Any) -> Any:
    """`value` in what strict JSON can hold: infinity becomes "inf", and NaN becomes None."""
    if value is None or type(value) in (str, int, bool):  # most values, so first
        return value
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float) else repr(value)


def write_atomically(path: Path, data: bytes) -> None:
    """Readers see the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file ({error.strerror})") from None
    finally:
        if draft.exists():
            draft.unlink()


def is_nl(text: str) -> bool:
    return text.lower().endswith((".nl", ".nl.gz"))


def is_reference(text: str) -> bool:
    """Whether `text` has the form file.py:name."""
    return ".py:" in text or text.endswith(".py")


def split_reference(text: str, base: Path) -> tuple[Path, str]:
    file, _, rest = (text + ":" * text.endswith(".py")).rpartition(".py:")
    return (base / f"{file}.py").resolve(), rest


def load_attribute(path: Path, name: str) -> Any:
    """Something that a user's Python file defines. The file runs once, as an import does."""
    stamp = zlib.crc32(str(path).encode() + read_text(path).encode())
    module_name = f"_rsqp_file_{path.stem}_{stamp:x}"
    if module_name not in sys.modules:
        spec = importlib.util.spec_from_file_location(module_name, path)
        assert spec is not None
        module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
        if str(path.parent) not in sys.path:  # as for a script, its neighbours can be imported
            sys.path.append(str(path.parent))
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException as error:
            del sys.modules[module_name]
            if not isinstance(error, Exception):
                raise
            raise InputError(f"{path} fails to load: {type(error).__name__}: {error}") from error
    defined = vars(sys.modules[module_name])
    if name not in defined:
        advice = suggestion(name, [key for key in defined if not key.startswith("_")])
        raise InputError(f"{path} defines no '{name}'. Write {path.name}:NAME. {advice}")
    return defined[name]
