"""Compiled function libraries, called as AMPL's funcadd.h lays down."""

import atexit
import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterable, Sequence
from ctypes import CFUNCTYPE, PYFUNCTYPE, c_char_p, c_double, c_int, c_size_t, c_void_p
from typing import Any, NamedTuple

from rsqp._base.errors import EvaluationError, InputError, suggestion
from rsqp.frontends._expressions.external import Argument, Call, NoDerivative

VARIABLE = "AMPLFUNC"
ASL_DATE = 20160307  # it tells a library which of the exports are there
TAKES_STRINGS = 1  # a bit of a function's type. The others mark what only AMPL itself can call


def _pointers(names: str) -> list[tuple[str, Any]]:
    return [(name, c_void_p) for name in names.split()]


class _Arguments(ctypes.Structure):
    _fields_ = (
        ("n", c_int),
        ("nr", c_int),
        *_pointers("at ra sa derivs hes dig funcinfo AE f tva"),
        ("Errmsg", c_char_p),
        ("TMI", ctypes.py_object),  # opaque to the library, which hands it back to Tempmem
        ("Private", c_void_p),
        *[(name, c_int) for name in ("nin", "nout", "nsin", "nsout")],
    )


class _Exports(ctypes.Structure):
    _fields_ = (
        *_pointers("StdErr Addfunc"),
        ("ASLdate", ctypes.c_long),
        *_pointers(
            "FprintF PrintF SprintF VfprintF VsprintF Strtod Crypto asl AtExit AtReset Tempmem "
            "Add_table_handler Private Qsortv StdIn StdOut Clearerr Fclose Fdopen Feof Ferror "
            "Fflush Fgetc Fgets Fileno Fopen Fputc Fputs Fread Freopen Fscanf Fseek Ftell Fwrite "
            "Pclose Perror Popen Puts Rewind Scanf Setbuf Setvbuf Sscanf Tempnam Tmpfile Tmpnam "
            "Ungetc AI Getenv Breakfunc Breakarg SnprintF VsnprintF Addrand Addrandinit"
        ),
    )


class _Function(NamedTuple):
    pointer: Any
    kind: int
    arguments: int  # that many, or if negative at least −1 − that many
    information: int | None
    exports: _Exports


def link_by_amplfunc(name: str, arguments: Sequence[Argument]) -> Call:
    """Only the user's environment names the libraries: never the file, nor the folder it is in."""
    listed = re.findall(r"\"([^\"]+)\"|'([^']+)'|(\S[^\t\r\n]*)", os.environ.get(VARIABLE, ""))
    if not (paths := ["".join(parts).strip() for parts in listed]):
        raise InputError(
            f"the model calls the external function '{name}'. "
            f"Set the environment variable {VARIABLE} to the path of its library"
        )
    return link(map(os.path.abspath, paths), name, arguments)


def link(paths: Iterable[str], name: str, arguments: Sequence[Argument]) -> Call:
    """The function of the first library that has the name, as in AMPL."""
    paths = tuple(paths)
    known = {key: own for path in reversed(paths) for key, own in _load(path).functions.items()}
    if name not in known:
        advice = suggestion(name, known).removesuffix(".")
        raise InputError(f"no library has the external function '{name}'. {advice}")
    function, count = known[name], len(arguments)
    if count != function.arguments and not 0 <= -1 - function.arguments <= count:
        wanted = max(function.arguments, -1 - function.arguments)
        least = "at least " * (function.arguments < 0)
        raise InputError(f"'{name}' takes {least}{wanted} arguments, and is given {count}")
    if not function.kind & TAKES_STRINGS and any(isinstance(own, str) for own in arguments):
        raise InputError(f"'{name}' takes no strings")
    return Call(name, tuple(arguments), _Bound(function, arguments, origin=(paths, name)))


def _bound_anew(paths: Iterable[str], name: str, arguments: Sequence[Argument]) -> Any:
    return link(paths, name, arguments).evaluate


class _Bound:
    """A function with its strings. It gets the numbers anew at each call."""

    def __init__(
        self, function: _Function, arguments: Sequence[Argument], origin: tuple[Any, str]
    ) -> None:
        self._origin = *origin, tuple(arguments)
        self._function, self._count = function, len(arguments)
        strings, numbers, places = [], [], []
        for own in arguments:
            if isinstance(own, str):
                strings.append(own.encode(errors="surrogateescape"))
            else:
                numbers.append(own is not None)
            places.append(-len(strings) if isinstance(own, str) else len(numbers) - 1)
        self._places = (c_int * len(places))(*places)
        self._strings = (c_char_p * len(strings))(*strings)
        self._are_constant = (ctypes.c_bool * len(numbers))(*numbers) if any(numbers) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process loads the library itself."""
        return _bound_anew, self._origin

    def __call__(self, numbers: list[float], order: int) -> Any:
        count, function = len(numbers), self._function
        inputs = (c_double * count)(*numbers)
        gradient = (c_double * count)() if order else None
        hessian = (c_double * (count * (count + 1) // 2))() if order == 2 else None
        arrays = self._places, inputs, self._strings, gradient, hessian, self._are_constant
        addresses = [None if own is None else ctypes.addressof(own) for own in arrays]
        exports = ctypes.addressof(function.exports)
        given = _Arguments(self._count, count, *addresses, function.information, exports, TMI=[])
        value = function.pointer(ctypes.addressof(given))
        if given.Errmsg is not None:
            message = given.Errmsg.decode(errors="replace")
            # A leading ' or " means that only the first or the second derivatives have failed.
            if not (failed := {"'": 1, '"': 2}.get(message[:1], 0)):
                raise EvaluationError(message)
            if failed <= order:
                raise NoDerivative(failed, message[1:])
        return value if not order else list(hessian or gradient or ())


class _Library:
    def __init__(self, path: str) -> None:
        try:
            self._code = ctypes.CDLL(path)
        except OSError as error:
            raise InputError(f"cannot load the function library {path} ({error})") from None
        register = getattr(self._code, "funcadd_ASL", None) or getattr(self._code, "funcadd", None)
        if register is None:
            raise InputError(f"{path} is no AMPL function library: it has no funcadd")
        self.functions: dict[str, _Function] = {}
        self._exports = _standard_exports()
        at_exit = CFUNCTYPE(None, c_void_p, CFUNCTYPE(None, c_void_p), c_void_p)(
            lambda _, function, data: atexit.register(function, data)
        )
        seed = CFUNCTYPE(None, c_void_p, ctypes.c_ulong)
        compare = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
        self._callbacks = {
            "Addfunc": CFUNCTYPE(None, c_char_p, c_void_p, c_int, c_int, c_void_p)(self._add),
            "AtExit": at_exit,
            "AtReset": at_exit,
            "Tempmem": CFUNCTYPE(c_void_p, ctypes.py_object, c_size_t)(_temporary_memory),
            "Qsortv": CFUNCTYPE(None, c_void_p, c_size_t, c_size_t, compare, c_void_p)(_sort),
            "Addrandinit": CFUNCTYPE(None, c_void_p, seed, c_void_p)(lambda _, f, data: f(data, 1)),
            **dict.fromkeys(("Addrand", "Add_table_handler"), CFUNCTYPE(None)(lambda: None)),
        }
        for name, callback in self._callbacks.items():
            setattr(self._exports, name, ctypes.cast(callback, c_void_p))
        register.restype = None
        register(ctypes.byref(self._exports))

    def _add(self, name: bytes, address: int, kind: int, count: int, data: int | None) -> None:
        if not kind & 6:  # strings and random numbers are no results for a solver
            # It keeps the GIL, since few libraries can be called from two threads at once.
            pointer = PYFUNCTYPE(c_double, c_void_p)(address)
            function = _Function(pointer, kind, count, data, self._exports)
            self.functions.setdefault(name.decode(errors="surrogateescape"), function)


_load = functools.cache(_Library)  # a library is loaded once a process, and registers once


def _standard_exports() -> _Exports:
    """Most of them are functions of the C library, under other names."""
    runtime = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None)
    exports = _Exports(ASLdate=ASL_DATE)
    for name, *_ in _Exports._fields_:
        own = getattr(runtime, name.lower(), None) or getattr(runtime, f"_{name.lower()}", None)
        if own is not None and name[0] in "CFGPRSTUV" and not name.startswith("Std"):
            setattr(exports, name, ctypes.cast(own, c_void_p))
    open_stream = CFUNCTYPE(c_void_p, c_int, c_char_p)(exports.Fdopen)
    for number, name in enumerate(("StdIn", "StdOut", "StdErr")):
        if stream := open_stream(number, b"w" if number else b"r"):
            CFUNCTYPE(None, c_void_p, c_void_p)(exports.Setbuf)(stream, None)
        setattr(exports, name, stream)
    return exports


def _temporary_memory(kept: list[Any], size: int) -> int:
    """It lives until the call's arguments are freed."""
    kept.append((c_double * (size // 8 + 1))())
    return ctypes.addressof(kept[-1])


def _sort(start: int, count: int, size: int, compare: Any, data: int | None) -> None:
    key = functools.cmp_to_key(lambda a, b: compare(a, b, data))
    addresses = sorted(range(start, start + count * size, size), key=key)
    ctypes.memmove(start, b"".join(ctypes.string_at(own, size) for own in addresses), count * size)
