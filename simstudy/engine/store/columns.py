"""The columns of a record."""

from simstudy.study import Status

STATUSES = [status.name.lower() for status in Status]
NUMBERS = ("truth", "estimate", "se", "lower", "upper")
COLUMNS = ("replicate", "target", "unit", *NUMBERS, "status", "message")
RESERVED_NAMES = {
    *COLUMNS,
    *("cell", "method", "version", "measure", "mcse", "n_replicates", "n_failed", "partial"),
}
