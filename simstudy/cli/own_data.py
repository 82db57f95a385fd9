"""The arguments and the output that the verbs on a user's file share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.fitting.result import Fit

_NONLINEAR = "start", "group", "random", "fixed", "covariance"
_OF_ERRORS = "correlation", "time", "variance_power"
_NOT_NONLINEAR = (
    "weights",
    "variances",
    "link",
    "zero_inflation",
    "hurdle",
    "dispersion",
    "categories",
    "cluster",
    "working",
)


def file_parser(verb: str, description: str | None, example: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"simstudy {verb}",
        description=description,
        epilog=f"example:\n  simstudy {verb} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, xlsx, Parquet, RData, rds, SAS, SPSS or Stata")
    add = parser.add_argument_group("for a FILE that is ambiguous").add_argument
    add("--sheet", help="the sheet of a workbook, or the table in an RData file")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1250")
    add("--dates", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 05/01/2024")
    return parser


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="in quotes, as for lme4 or mmrm: 'y ~ x + (1|group)'")
    add(
        "--family",
        default="gaussian",
        help="gaussian (default), poisson, negbin, negbin1, binomial, betabinomial, gamma, beta, "
        "ordinal",
    )
    add("--link", help="for a probability or a rating: logit (default), probit or cloglog")
    add("--zero-inflation", metavar="FORMULA", help="for counts with extra zeros: '~ 1' or '~ x'")
    add("--hurdle", metavar="FORMULA", help="for counts whose zeros have a model of their own")
    add("--dispersion", metavar="FORMULA", help="for the log of the dispersion, such as '~ arm'")
    add("--categories", nargs="+", metavar="LABEL", help="of an ordinal response, lowest first")
    add(
        "--method",
        help="reml (default) or ml; other families: quadrature (default where it applies), "
        "laplace or pl; nonlinear: lindstrom_bates (default), fo, foce, nls, swamy, liski_nummi, "
        "mcem or mcem_prior",
    )
    add("--weights", metavar="COLUMN", help="each row's precision, or a proportion's trials")
    add("--variances", metavar="COLUMN", help="known sampling variances, as in a meta-analysis")
    add("--cluster", metavar="COLUMN", help="for robust tests; with no random term, it fits a GEE")
    add("--working", help="of a GEE: independence (default), exchangeable, ar1 or 'ar1(visit)'")
    add("--seed", type=int, default=1, help="for whatever draws random numbers; default: 1")
    add = parser.add_argument_group("a nonlinear model, such as 'y ~ a + b * x^c'").add_argument
    add("--group", metavar="COLUMN", help="the column that names each series")
    add("--start", nargs="+", metavar="NAME=VALUE", help="each parameter's starting value")
    add("--random", nargs="+", metavar="NAME", help="the parameters that vary (default: all)")
    add("--fixed", nargs="+", metavar="FORMULA", help="covariates on parameters: 'a + b ~ arm'")
    add("--covariance", help="of the random effects: unstructured (default) or diagonal")
    add(
        "--correlation",
        type=_number_or_word,
        help="of errors 1 apart in time: estimate, or a number",
    )
    add("--time", metavar="COLUMN", help="of correlated errors (default: the first covariate)")
    add(
        "--variance-power",
        type=_number_or_word,
        help="of the mean in the SD: estimate, or a number",
    )


def read(arguments: argparse.Namespace) -> "pd.DataFrame":
    from simstudy.data.read import read_table

    names = ("sheet", "decimal", "encoding", "dates")
    return read_table(arguments.file, **{name: getattr(arguments, name) for name in names})


def fit_model(arguments: argparse.Namespace) -> "Fit":
    if not any(getattr(arguments, name) for name in (*_NONLINEAR, *_OF_ERRORS)):
        from simstudy.fitting.fit import fit_quietly

        model = arguments.formula, read(arguments), arguments.family, arguments.method
        return fit_quietly(*model, **{name: getattr(arguments, name) for name in _NOT_NONLINEAR})
    if not (arguments.start and (arguments.group or arguments.method == "nls")):
        raise SimstudyError(
            "A nonlinear model needs both --group and --start, as in --group plot --start a=1 b=2. "
            "Any other model has its grouping in the formula, as in 'y ~ x + (1|plot)'."
        )
    if arguments.family != "gaussian":
        raise SimstudyError(f"A nonlinear model is gaussian, not {arguments.family}.")
    for name in filter(vars(arguments).get, _NOT_NONLINEAR):
        raise SimstudyError(f"A nonlinear model takes no --{name.replace('_', '-')}.")
    options: dict[str, Any] = {"start": dict(map(_assignment, split_list(arguments.start)))}
    if arguments.random:
        options["random"] = split_list(arguments.random)
    for name in "method", "fixed", "covariance", *_OF_ERRORS:
        if getattr(arguments, name) is not None:
            options[name] = getattr(arguments, name)
    data = read(arguments)

    from simstudy.fitting.nonlinear import fit_nonlinear

    return fit_nonlinear(
        arguments.formula, data, group=arguments.group, seed=arguments.seed, **options
    )


def split_list(words: list[str]) -> list[str]:
    """`a b`, `a,b` and `[a,b]` are one list."""
    return [x.strip() for word in words for x in word.strip("[]").split(",") if x.strip()]


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise SimstudyError(f"--start takes NAME=VALUE, such as a=1.5, not '{text}'.") from None


def require_writable(out: str | None, *inputs: str | None) -> None:
    """Before the work is done, and so that no input is overwritten."""
    if out in (None, "-"):
        return
    path = Path(out)
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise SimstudyError(f"Cannot write {out}: {cause}.")
    if path.exists() and any(x and Path(x).exists() and path.samefile(x) for x in inputs):
        raise SimstudyError(f"--out {out} would overwrite your data. Choose another name.")


def write(table: "pd.DataFrame", out: str | None) -> None:
    """CSV in UTF-8, to a file or to standard output."""
    from simstudy.data.write import write_csv

    if out in (None, "-"):
        write_csv(table, sys.stdout)
        return
    try:
        write_csv(table, out)
    except OSError as error:
        raise SimstudyError(f"Cannot write {out}: {error.strerror}.") from None
    remark(f"Wrote {len(table):,} rows to {out}.")


def remark(text: str) -> None:
    """To standard error, so that standard output holds nothing but the result."""
    print(text, file=sys.stderr)
