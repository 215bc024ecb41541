"""The base of the small objects in which users state a problem."""

import inspect
from typing import Any, Self

import cloudpickle


class Statement:
    """Keeps its constructor's arguments as attributes, prints them, and pickles even with lambdas."""

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name."""
        return {name: getattr(self, name) for name in self._names()} | self._as_given()

    def _as_given(self) -> dict[str, Any]:
        """The arguments whose attributes hold something derived."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed, checked like a new one."""
        return type(self)(**{**self.arguments(), **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            kind = type(self).__name__.lstrip("_")
            raise AttributeError(f"{kind} does not change once made. Use .replace({name}=...) for a copy.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = (
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in self.arguments().items()
            if not _is_default(value, defaults[name].default)
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))
        if self._is_outdated():
            stored = {**self.__dict__, **self._as_given()}
            self.__dict__.clear()
            type(self).__init__(self, **{name: stored[name] for name in self._names() if name in stored})

    @classmethod
    def _names(cls) -> list[str]:
        return list(inspect.signature(cls).parameters)

    def _is_outdated(self) -> bool:
        """Whether this was pickled by a release that kept less, so that it has to be made again."""
        return not all(hasattr(self, name) for name in self._names())


def _is_default(value: Any, default: Any) -> bool:
    if default == ():
        return len(value) == 0
    return value is default or (isinstance(value, int | float | str) and value == default)
