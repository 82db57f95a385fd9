"""Arrow columns from buffers: `pa.array` imports pandas, which would slow a worker's start."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa


def numbers(values: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def coded(codes: np.ndarray, texts: Iterable[str]) -> pa.Array:
    """The text at each code, as a dictionary column."""
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    dictionary = pa.Array.from_buffers(pa.string(), len(encoded), buffers)
    indices = numbers(codes.astype(np.int32, copy=False))
    return pa.DictionaryArray.from_arrays(indices, dictionary, safe=False)
