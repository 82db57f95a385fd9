"""R's serialised objects, by the rdata package."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.data.files.limits import require_shape
from simstudy.errors import SimstudyError


def parse(content: bytes) -> Any:
    """The root object of an RData or rds file."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def constructors() -> dict[bytes, Any]:
        known: dict[bytes, Any] = dict(DEFAULT_ALTREP_MAP)
        expanded: list[int] = []
        for name in b"compact_intseq", b"compact_realseq":
            known[name] = partial(_bounded_sequence, known[name], expanded)
        known[b"deferred_string"] = partial(_text_of_numbers, known[b"deferred_string"])
        return {b"wrap_list": known[b"wrap_real"]} | known

    with warnings.catch_warnings(action="ignore"):
        try:
            return parse_data(content, altrep_constructor_dict=constructors()).object
        except SimstudyError:
            raise
        except (ValueError, NotImplementedError, AssertionError, IndexError) as error:
            raise SimstudyError(
                "it could not be read. Raw bytes and some fitted models, such as glm's and lme4's, "
                "are beyond the reader: in R, save the table alone with saveRDS()."
            ) from error


def _bounded_sequence(construct: Callable[[Any], Any], expanded: list[int], state: Any) -> Any:
    """R stores 1:n in three numbers, whatever n is."""
    expanded.append(int(state.value[0]))
    require_shape(max(expanded), len(expanded))
    return construct(state)


def _text_of_numbers(construct: Callable[[Any], Any], state: Any) -> Any:
    """R stores as.character(x) as x. rdata would turn a missing number into a label."""
    numbers = np.ma.masked_array(state.value[0].value)
    missing = np.ma.getmaskarray(numbers) | np.isnan(numbers.filled(0))
    state.value[0].value = numbers.filled(0)
    info, texts = construct(state)
    for position in np.flatnonzero(missing):
        texts[position].value = None
    return info, texts
