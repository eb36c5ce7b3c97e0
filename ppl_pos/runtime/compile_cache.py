"""Numba's cache of machine code, made so that neither damage nor a full disk stops a command."""

import hashlib
import pickle
import warnings
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class CompileCache(FunctionCache):
    """A cache that recompiles what it cannot load, and only warns if it cannot save."""

    _has_warned = False

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load cached code, without first importing Numba's compiler, which takes 0.2 seconds."""
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # as above, if a damaged index could not be replaced
            if not CompileCache._has_warned:
                CompileCache._has_warned = True
                warnings.warn(
                    f"cannot keep compiled code in {self.cache_path}: "
                    f"{getattr(error, 'strerror', None) or error}. It is compiled anew each time, "
                    "unless NUMBA_CACHE_DIR names a folder that can be written",
                    stacklevel=1,
                )


class _CheckedFiles(IndexDataCacheFile):
    """Stores each entry with a digest, since damaged machine code would crash the process.

    The key is stored too: after a failed write, the index can point to the code for other types.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        digest, content = super().load(key) or (None, b"")
        if hashlib.sha256(content).digest() != digest:
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None
