"""Data sets from R's packages. They are read from R each time, and are never committed."""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import simstudy


def r_data(name: str) -> pd.DataFrame:
    """`name` is as in lme4::sleepstudy. Every table gets a column `obs` that numbers its rows."""
    package, table = name.split("::")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.rds")
        code = (
            f"data({table}, package = '{package}'); d <- data.frame(as.list({table}));"
            "d$obs <- seq_len(nrow(d)); saveRDS(d, commandArgs(TRUE))"
        )
        subprocess.run(["Rscript", "-e", code, path], check=True)
        return simstudy.read_table(path)
