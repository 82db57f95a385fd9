"""A formula's variables on the rows in use, with the levels that the fit has."""

from dataclasses import replace

import numpy as np

from simstudy.data import columns, table_columns
from simstudy.data.columns import Factor
from simstudy.data.expression import Name, Node, arguments_of, bare
from simstudy.data.values import Value
from simstudy.data.variables import Variables, unseen_level
from simstudy.errors import SimstudyError


def read_predictor(table: Variables, node: Node) -> Value:
    """On every row, with a remark where R would code it in another way."""
    as_numbers = not isinstance(node, Name) and table.holds_numerals(node)
    value = table.for_each_row(node, table.quantity(node) if as_numbers else table.value(node))
    if table.new:
        return value
    if as_numbers:
        table.remark(f"{node} has a slope. In R it is a factor: for that, write {bare(node)}.")
    if value.kind == "ordered" and not value.contrast:
        table.remark(
            f"The ordered factor {node} has treatment contrasts. R uses polynomial contrasts: "
            f"for those, write C({node}, poly)."
        )
    if value.kind == "date":
        table.remark(
            f"{node} is counted in days since 1 January 1970; factor({node}) makes groups."
        )
    column = bare(next(iter(arguments_of(node, "as.factor")), node))
    if isinstance(column, Name) and table.columns_in(column) and not as_numbers:
        _remark_on_column(table, column, value)
    return value


def _remark_on_column(table: Variables, node: Name, value: Value) -> None:
    if table_columns.cells(table.data, node.name).infer_objects().dtype.kind == "m":
        table.remark(f"{node} is counted in days; factor({node}) makes groups.")
    if value.kind == "text" and all(map(columns.resembles_number, value.levels)):
        slope = f"; as.numeric({node}) would give it a slope" * table.holds_numerals(node)
        table.remark(f"{node} is text, so it is a factor{slope}.")
    if value.has_labels and table_columns.has_stored_contrasts(table.data, node.name):
        table.remark(
            f"{node} has treatment contrasts. R uses the contrasts stored with it: for those, "
            f"write C({node}, contrasts({node}))."
        )


class Rows:
    """The rows in use, by `positions`.

    uninformed: in new data, those with a level that the fitted table had, but in no usable row.
    """

    def __init__(self, table: Variables, positions: np.ndarray) -> None:
        self.table, self.positions = table, positions
        self.uninformed = np.zeros(len(positions), bool)

    def predictor(self, node: Node, value: Value) -> Value:
        if not value.has_labels:
            return value.take(self.positions)
        name = node.name if isinstance(node, Name) else str(node)
        coded = Value.of_factor(self.closed(node, value.factor(name)), value.kind)
        return replace(coded, contrast=self.table.learn((node, "contrast"), lambda: value.contrast))

    def open(self, key: object, labels: Factor) -> Factor:
        """A grouping factor, to which new data may add levels."""
        used = labels.take(self.positions)
        known = self.table.learn(("in use", key), lambda: used.levels)
        return used.aligned(known) if self.table.new else used

    def closed(self, key: object, labels: Factor, levels: tuple[str, ...] = ()) -> Factor:
        """A factor with the fit's `levels` only: by default those of the rows in use."""
        known = self.table.learn(("in use", key), lambda: levels or self.used(labels))
        declared = self.table.learn(("declared", key), lambda: labels.levels)
        labels = labels.aligned(tuple(dict.fromkeys(known + declared)))
        codes = labels.codes[self.positions]
        for position in self.positions[codes >= labels.n_known][:1]:
            fitted = replace(labels, n_known=len(known))
            raise SimstudyError(unseen_level(self.table.data, fitted, position))
        self.uninformed |= codes >= len(known)
        return Factor(labels.name, known, np.where(codes < len(known), codes, 0), len(known))

    def used(self, labels: Factor) -> tuple[str, ...]:
        return labels.take(self.positions).levels
