"""A function compiled for one set of static values and shapes, by way of the cache.

The cache has two kinds of entry. Machine code is keyed by the traced program's text, which is safe
for any code. For simstudy's own code a small entry leads from the call to that key, and so saves
the tracing too.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache as remember
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from simstudy.installation import edited_since_import
from simstudy.numerics.compile import cache, identity
from simstudy.numerics.compile.options import accepted

# A batched LAPACK call waits for XLA's other threads, so one on every thread is a deadlock.
_RUNNING = threading.Lock()
_LOADING = threading.Lock()


class Program:
    """Call it with the leaves of a tree of `structure`, which holds the keyword arguments."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: Mapping[str, Any],
        structure: Any,
        options: Mapping[str, Any],
    ) -> None:
        self._function = partial(function, **static)
        self._structure, self._options = structure, dict(options)
        self._executable: Any = None
        self._returned: Any = None  # the structure of the result
        self._proven = False
        self._preparing = threading.Lock()

    def __call__(self, leaves: Sequence[Any]) -> Any:
        with self._preparing:
            if not self._proven:
                return self._first_call(leaves)
        return self._run(leaves)

    def _run(self, leaves: Sequence[Any]) -> Any:
        with _RUNNING:
            results = jax.block_until_ready(self._executable(*leaves))
        self._proven = True
        return jax.tree.unflatten(self._returned, results)

    def _first_call(self, leaves: Sequence[Any]) -> Any:
        """An entry that XLA will not load, or will not run, is compiled again and replaced."""
        call_key = self._call_key(leaves)
        if call_key and (shortcut := cache.read(call_key)):
            with suppress(Exception):
                code_key, self._returned = pickle.loads(shortcut)
                self._executable = _load(code_key)
                return self._run(leaves)
        # With unused arguments dropped, the text would not say which one is which.
        lowered = jax.jit(self._on_leaves, keep_unused=True).lower(*leaves)
        code_key = self._code_key(lowered, leaves)
        if code_key and call_key and not edited_since_import():  # tracing may import more
            with suppress(identity.ForeignValue):
                identity.describe(self._returned)
                cache.write(call_key, pickle.dumps((code_key, self._returned)))
        if code_key:
            with suppress(Exception):
                self._executable = _load(code_key)
                return self._run(leaves)
        self._executable = self._compile(lowered)
        if code_key:
            _store(code_key, self._executable, "lapack" in lowered.as_text())
        return self._run(leaves)

    def _on_leaves(self, *leaves: Any) -> list[Any]:
        result = self._function(**jax.tree.unflatten(self._structure, leaves))
        results, self._returned = jax.tree.flatten(result)
        return results

    def _compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        try:
            return lowered.compile(self._options)
        except jax.errors.JaxRuntimeError:
            return lowered.compile(accepted(self._options))

    def _call_key(self, leaves: Sequence[Any]) -> str | None:
        try:
            call = identity.describe((self._function, self._structure, self._options))
        except (identity.ForeignValue, RecursionError):
            return None
        settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
        shapes = [repr(jax.typeof(leaf)) for leaf in leaves]
        own_code = identity.own_code()
        if edited_since_import():  # the files do not say what this process runs
            return None
        return identity.digest(identity.machine(), own_code, settings, call, shapes)

    def _code_key(self, lowered: jax.stages.Lowered, leaves: Sequence[Any]) -> str | None:
        if cache.folder() is None:
            return None
        text = lowered.as_text()
        if "callback" in text:  # it calls a Python object of this process
            return None
        if (constants := _hoisted_constants(lowered, len(leaves))) is None:
            return None
        # The text does not tell a random key from its two words.
        types = [repr(each) for each in (*map(jax.typeof, leaves), *lowered.out_info)]
        return identity.digest(identity.machine(), self._options, text, types, constants)


def _hoisted_constants(lowered: Any, arguments: int) -> list[Any] | None:
    """From JAX 0.12, a closure's arrays are stored with the executable, but are not in its text.

    They are private to JAX. Where they cannot be read, the result is None and nothing is stored.
    """
    with suppress(Exception):
        main = next(op for op in lowered.compiler_ir().body if op.name.value == "main")
        constants = getattr(getattr(lowered, "_lowering", None), "const_args", [])
        if len(main.arguments) == arguments + len(constants):
            return [(str(each.dtype), identity.describe(_plain(each))) for each in constants]
    return None


def _plain(array: Any) -> np.ndarray:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _store(key: str, executable: jax.stages.Compiled, calls_lapack: bool) -> None:
    with suppress(Exception):  # not every program or backend can be serialised
        cache.write(key, pickle.dumps((calls_lapack, serialize_executable.serialize(executable))))


def _load(key: str) -> jax.stages.Compiled:
    content = cache.read(key)
    if content is None:
        raise KeyError(key)
    calls_lapack, parts = pickle.loads(content)
    if calls_lapack:
        _link_lapack()
    with _without_log():
        return serialize_executable.deserialize_and_load(  # type: ignore[misc]
            *parts, execution_devices=jax.devices()[:1]
        )


@remember
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Until then a call crashes."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


@contextmanager
def _without_log() -> Iterator[None]:
    """On some Xeons, XLA logs a false alarm about the processor at every load."""
    with _LOADING, open(os.devnull, "w") as nowhere:
        sys.stderr.flush()
        standard_error = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
