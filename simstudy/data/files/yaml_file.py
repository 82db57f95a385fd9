"""YAML files, read as people mean them, and refused if their aliases make them huge.

PyYAML follows YAML 1.1, in which 010 is 8, 8:30 is 510, 1_2 is 12 and the country NO is false.
"""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from simstudy.errors import SimstudyError

_MOST_CHARACTERS = 1_000_000
_TAG = "tag:yaml.org,2002:"
_DIGITS = r"(?:[0-9]+|[1-9][0-9]{0,2}(?:_[0-9]{3})+)"
_NUMBERS = {
    "int": rf"[-+]?{_DIGITS}|0x[0-9a-fA-F]+",
    "float": rf"[-+]?(?:(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?:inf|Inf|INF))"
    r"|\.(?:nan|NaN|NAN)",
}


class _Loader(yaml.SafeLoader):
    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0]:  # not a word without quotes
            return tag
        for name, pattern in _NUMBERS.items():
            if re.fullmatch(pattern, value):
                return _TAG + name
        return _TAG + "str" if tag.removeprefix(_TAG) in (*_NUMBERS, "value") else tag

    def compose_node(self, parent: Any, index: Any) -> Any:
        """`yes` and its kin are labels in a list, and they and `null` are names as keys."""
        node: Any = super().compose_node(parent, index)
        is_key = isinstance(parent, yaml.MappingNode) and index is None
        is_word = node.tag == _TAG + "bool" and node.value.lower() not in ("true", "false")
        is_label = is_word and isinstance(parent, yaml.SequenceNode)
        if is_label or (is_key and (is_word or node.tag == _TAG + "null")):
            return yaml.ScalarNode(_TAG + "str", node.value, node.start_mark, node.end_mark)
        return node


def _whole_number(_: _Loader, node: yaml.ScalarNode) -> int:
    return int(node.value, 16 if node.value.startswith("0x") else 10)


_Loader.add_constructor(_TAG + "int", _whole_number)


def is_yaml(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def read_yaml(path: Path, *, as_text: bool = False) -> dict[str, Any]:
    """as_text: leave every value as it is typed."""
    try:
        with path.open("rb") as stream:
            saved = stream.read(_MOST_CHARACTERS + 1)
        _require_small(len(saved))
        # YAML has JSON's encodings. Text that is pasted from a page often has no-break spaces.
        text = saved.decode(json.detect_encoding(saved)).replace("\xa0", " ")
        content = _loaded(yaml.BaseLoader(text) if as_text else _Loader(text))
    except OSError as error:
        raise SimstudyError(f"Cannot read {path}: {error.strerror}.") from error
    except SimstudyError as error:
        raise SimstudyError(f"{path}: {error}") from None
    except RecursionError:
        raise SimstudyError(f"{path}: it is nested too deeply, or an alias holds itself.") from None
    except UnicodeDecodeError as error:
        line = saved.count(b"\n", 0, error.start) + 1
        raise SimstudyError(f"{path}, line {line}: this is not UTF-8 text. Save it so.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise SimstudyError(f"{path} is not valid YAML: {_problem(error)}") from error
    if not isinstance(content, dict | None):
        raise SimstudyError(f"{path} must hold lines of the form `key: value`.")
    return content or {}


def read_typed_yaml(text: str) -> dict[str, Any]:
    """An argument of a command, such as `a: {b: 1}`."""
    try:
        content = _loaded(_Loader(text.replace("\xa0", " ")))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise SimstudyError(f"Cannot read '{text:.80}' as YAML: {_problem(error)}") from None
    if not isinstance(content, dict):
        raise SimstudyError(f"Write '{text:.80}' as `key: value`, with a space after each colon.")
    return content


def _problem(error: Exception) -> str:
    text = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
    return f"{text} Indent with spaces, not tabs." if "'\\t'" in text else text


def _loaded(loader: _Loader | yaml.BaseLoader) -> Any:
    root = loader.get_single_node()
    if root is None:
        return None
    _require_small(_written_out(root, {}))
    return loader.construct_document(root)


def _require_small(characters: int) -> None:
    if characters > _MOST_CHARACTERS:
        raise SimstudyError(
            f"it has over {_MOST_CHARACTERS:,} characters with its aliases written out, which is "
            "the limit."
        )


def _written_out(node: yaml.Node, known: dict[yaml.Node, int]) -> int:
    """The length with each alias replaced by what it stands for. Each node is visited once."""
    if isinstance(node, yaml.ScalarNode):
        return len(node.value) + 1
    if node not in known:
        children = node.value
        if isinstance(node, yaml.MappingNode):
            _require_distinct([key for key, _ in node.value])
            children = [child for pair in node.value for child in pair]
        known[node] = 2 + sum(_written_out(child, known) for child in children)
    return known[node]


def _require_distinct(keys: list[yaml.Node]) -> None:
    """PyYAML would keep the last of two, in silence."""
    seen = set()
    for key in keys:
        if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
            continue
        if key.value in seen:
            raise SimstudyError(f"line {key.start_mark.line + 1} gives '{key.value}' again.")
        seen.add(key.value)
