"""R's serialised objects, by the rdata package, with the gaps in its parser closed."""

import io
import struct
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.data.files.limits import require_shape

_RAW, _BASE_NAMESPACE, _UNBOUND, _NULL = 24, 250, 252, 254
_HAS_ATTRIBUTES = 1 << 9
# The types that byte code stores in a form of its own: lists, calls, code and repeats of these.
_IN_BYTE_CODE = {2, 6, 21, 239, 240, 243, 244}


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
        except (ValueError, NotImplementedError, AssertionError, IndexError):
            body = content[5:] if content.startswith(b"RDX") else content
            if not body.startswith(b"X\n"):
                raise
            return _parse_workspace(body[2:], constructors())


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


def _parse_workspace(body: bytes, constructors: dict[bytes, Any]) -> Any:
    """Get past what rdata stops at, such as a fitted lme4 model saved beside the table.

    This builds on a private class, so it is tried only when the public parser has failed.
    """
    from rdata.parser import RObject, RObjectInfo, RObjectType
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            references = [] if reference_list is None else reference_list
            if info_int in _IN_BYTE_CODE:
                return super().parse_R_object(references, bytecode_rep_list, info_int)
            (flags,) = struct.unpack(">i", self.file.read(4))
            if flags & 0xFF not in (_RAW, _BASE_NAMESPACE, _UNBOUND):
                self.file.seek(-4, io.SEEK_CUR)
                return super().parse_R_object(references)
            if flags & 0xFF == _RAW:
                self.file.read(self.parse_int())
                if flags & _HAS_ATTRIBUTES:
                    self.parse_R_object(references)
            return RObject(RObjectInfo(RObjectType(_NULL), False, False, False, 0, 0), None, None)

    parser = Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=constructors)
    return parser.parse_all().object
