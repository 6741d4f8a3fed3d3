"""The compiled kernel's files on disk, which must never stop a fit."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class ForgivingCache(FunctionCache):
    """Takes a damaged file, as a power cut or a full disk leaves one, for a missing one."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling reports damage in many ways
            with suppress(OSError):
                self.flush()  # an empty index, so that the function is compiled and saved again
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the next run compiles again
            super().save_overload(sig, data)
