"""Stands in for the extension module of the same name, which Python prefers if it is installed."""

from typing import NoReturn

from dynopt._errors import Error
from dynopt._runtime import *  # noqa: F403


def _refuse(*_: object) -> NoReturn:
    raise Error("dynopt-runtime only runs artifacts; to compile, install the package dynopt", "unsupported")


class _Absent(type):
    __call__ = _refuse

    def __getattr__(cls, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return _refuse


class Compiler(metaclass=_Absent): ...


class Source(metaclass=_Absent): ...


is_supported = run_command = _refuse
