"""A study whose methods each reach their half-width in another way.

`<name>` in a file stands for the half-width of the method `name`.
"""

import re

STUDY = """
import collections, dataclasses, enum, functools, importlib, json, os, sqlite3, sys, threading
import types, typing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

import helpers
import pkg.sub
import simstudy

HERE = Path(__file__).parent
helpers.SET_BY_STUDY = <set_by_study>
helpers.Rule.set_by_study = <class_set_by_study>
os.environ["EDITED_STUDY_HALF"] = "<environment>"
CONSTANT = <constant>


class Settings:
    _PRIVATE = <private_constant>
    __MANGLED = <mangled_constant>

    @classmethod
    def mangled(cls):
        return cls.__MANGLED


class ByClassMethod:
    @classmethod
    def half(cls):
        return <class_method>


class ByCachedProperty:
    @functools.cached_property
    def half(self):
        return <cached_property>


class Slotted:
    __slots__ = ("half",)


class Pair(typing.NamedTuple):
    scale: float

    def half(self):
        return self.scale * <tuple_method>


class Width(enum.Enum):
    HALF = <enum_value>


@dataclasses.dataclass
class Derived:
    def __post_init__(self):
        self.half = 0.0


@functools.cache
def cached_half(depth=2):
    with LOCK:
        pass
    return cached_half(depth - 1) if depth else <cached>


@functools.singledispatch
def dispatched_half(value):
    return 0.0


@dispatched_half.register
def _(value: int):
    return <dispatched>


def marked():
    pass


def half_through(module):
    return module.passed()


def in_formula(x):
    return 0 * x + <formula>


LOCK = threading.Lock()
SLOTTED, PAIR, DERIVED = Slotted(), Pair(1.0), Derived()
SLOTTED.half, marked.half, DERIVED.half = <slot>, <function_attribute>, <set_afterwards>
SPACE = types.SimpleNamespace(half=lambda: <namespace>)
DEFAULTS = collections.defaultdict(lambda: <default_factory>)
FROZEN = types.MappingProxyType({"half": <mapping_proxy>})
VECTORISED = np.vectorize(lambda x: <vectorised>)


def import_inside():
    from lazy import half

    return half()


def import_of_an_import():
    import outer

    return outer.half()


HALVES = {
    "constant": lambda: CONSTANT,
    "dotted_package": lambda: pkg.sub.half(),
    "module_as_argument": lambda: half_through(helpers),
    "set_by_study": lambda: helpers.get_set(),
    "class_set_by_study": lambda: helpers.Rule.set_by_study,
    "environment": lambda: float(os.environ["EDITED_STUDY_HALF"]),
    "private_constant": lambda: Settings._PRIVATE,
    "mangled_constant": lambda: Settings.mangled(),
    "class_method": lambda: ByClassMethod.half(),
    "cached_property": lambda: ByCachedProperty().half,
    "tuple_method": lambda: PAIR.half(),
    "enum_value": lambda: Width.HALF.value,
    "cached": lambda: cached_half(),
    "dispatched": lambda: dispatched_half(1),
    "slot": lambda: SLOTTED.half,
    "function_attribute": lambda: marked.half,
    "set_afterwards": lambda: DERIVED.half,
    "namespace": lambda: SPACE.half(),
    "default_factory": lambda: DEFAULTS["any"],
    "mapping_proxy": lambda: FROZEN["half"],
    "vectorised": lambda: float(VECTORISED(0)),
    "formula": lambda: pd.DataFrame({"x": [1.0]}).eval("@in_formula(x)")[0],
    "import_inside": import_inside,
    "import_of_an_import": import_of_an_import,
    "by_getattr": lambda: getattr(helpers, "by_" + "name")(),
    "by_globals": lambda: globals()["UN" + "NAMED"],
    "by_eval": lambda: eval("EVALUATED"),
    "by_import_module": lambda: importlib.import_module("by_" + "text").HALF,
    "text_file": lambda: json.loads((HERE / ("half" + ".json")).read_text()),
    "compiled_reader": lambda: pyarrow.csv.read_csv(str(HERE / "half.csv"))[0][0].as_py(),
}
UNNAMED, EVALUATED = <by_globals>, <by_eval>


def method(half):
    return lambda y: (y.mean(), y.mean() - half(), y.mean() + half())


def simulate(rng, n):
    return rng.normal(size=n), 0.0


methods = {name: method(half) for name, half in HALVES.items()}
study = simstudy.Study(simulate, methods, parameters={"n": 3})
"""
FILES = {
    "study.py": STUDY,
    "helpers.py": """
SET_BY_STUDY = 0.0


class Rule:
    set_by_study = 0.0


def get_set():
    return SET_BY_STUDY


def passed():
    return <module_as_argument>


def by_name():
    return <by_getattr>
""",
    "pkg/__init__.py": "",
    "pkg/sub.py": "def half():\n    return <dotted_package>\n",
    "lazy.py": "def half():\n    return <import_inside>\n",
    "outer.py": "from inner import half\n",
    "inner.py": "def half():\n    return <import_of_an_import>\n",
    "by_text.py": "HALF = <by_import_module>\n",
    "half.json": "<text_file>",
    "half.csv": "half\n<compiled_reader>\n",
}
METHODS = re.findall(r"<(\w+)>", "".join(FILES.values()))
# These may find any name, so any edit computes them again.
UNBOUNDED = {"by_globals", "by_eval", "by_getattr", "by_import_module"}


def write(folder, halves):
    """Only the files that change are written, as by a user."""
    for name, template in FILES.items():
        text = re.sub(r"<(\w+)>", lambda match: str(halves[match[1]]), template)
        (folder / name).parent.mkdir(exist_ok=True)
        if not (folder / name).exists() or (folder / name).read_text() != text:
            (folder / name).write_text(text)
    return folder / "study.py"
