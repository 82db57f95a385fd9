"""`C`: a factor with the contrasts of one's choice."""

from dataclasses import replace

from simstudy.data import contrasts
from simstudy.data.contrasts import Contrast
from simstudy.data.expression import Call, Name, Node, Text
from simstudy.data.functions.arguments import Arguments
from simstudy.data.functions.factors import as_factor, kept_contrast, leading
from simstudy.data.values import Value
from simstudy.errors import SimstudyError, unknown


def _contrast_name(node: Node) -> str | None:
    """Of `sum`, `contr.sum`, `"contr.sum"` or `contr.sum(3)`."""
    if isinstance(node, Name) and node.name in contrasts.NAMES:
        return node.name
    word = node.function if isinstance(node, Call) else str(node).strip("\"'")
    name = word.removeprefix("contr.")
    return name if name != word and name in contrasts.NAMES else None


def _contrasted(call: Arguments) -> Value:
    call.match(
        "x, contr = NULL, how.many = NULL, base = 1, scores = NULL, ref = NULL, levels = c()"
    )
    value = as_factor(call.table.labels(call["x"]))
    for option in ("ref", "levels", "contr"):
        if option in call and not _contrast_name(call[option]):
            if isinstance(call[option], Name):
                raise SimstudyError(unknown("contrast", call[option], contrasts.NAMES))
            given = call.option(option)
            if option != "contr" or given.has_labels or given.array.size == 1:
                value = leading(call, replace(value, kind="factor"), call.texts(option))
                del call.given[option]
    contrast = _contrast(call, value) if len(call.given) > 1 else kept_contrast(value)
    return replace(call.fixed_levels(value), contrast=contrast)


def _contrast(call: Arguments, value: Value) -> Contrast:
    how_many = call.whole("how.many", 1, 1) if "how.many" in call else None
    node = call.given.get("contr", Name("poly" if value.kind == "ordered" else "treatment"))
    name, options = _contrast_name(node), call
    if name is None:
        given = call.option("contr")
        matrix = call.vector("contr").reshape(len(given.array), -1)
        return Contrast(matrix=matrix, how_many=how_many, suffixes=given.suffixes)
    if isinstance(node, Call):
        form = {"treatment": "n, base = 1", "poly": "n, scores = 1:n"}.get(name, "n")
        options = Arguments(node, call.table).match(form)
        if options.number("n", 0) != value.n_known and not call.table.new:
            call.fail(f"'{call['x']}' has {value.n_known} levels.")
    if ("base" in options and name != "treatment") or ("scores" in options and name != "poly"):
        call.fail("'base' is for treatment contrasts, and 'scores' for polynomial ones.")
    scores = options.vector("scores") if "scores" in options else None
    if scores is not None and len(set(scores)) < len(scores):
        call.fail("The scores must differ.")
    by_name = isinstance(node, Text) or node == Name(name)
    numbered = not by_name or "base" in call or how_many is not None
    return Contrast(name, options.whole("base", 1, 1), numbered, scores, how_many)


def _stored_contrasts(call: Arguments) -> Value:
    node = call.match("x")["x"]
    stored = call.learn("matrix", lambda: call.table.stored_contrasts(node))
    if stored is None:
        call.fail(f"No contrasts are stored with '{node}'. Name some, as in C({node}, sum).")
    return stored


FUNCTIONS = {"C": _contrasted, "contrasts": _stored_contrasts}
