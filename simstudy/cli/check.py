"""Find which intervals hold their level on your own design, and which of those is sharpest.

It fits the model, simulates from the fit at plausible variances, scores every applicable
interval, and then tries them on your real data by leaving out one group at a time.
"""

import shlex

from simstudy.cli import own_data


def main(arguments: list[str]) -> int:
    example = "epil.csv --formula 'y ~ trt + (1|subject)' --family poisson"
    parser = own_data.file_parser("check", __doc__, example)
    own_data.add_model_arguments(parser)
    add = parser.add_argument_group("the check").add_argument
    add(
        "--methods", nargs="+", metavar="NAME", help="the intervals to try (default: the fast ones)"
    )
    add("--details", action="store_true", help="print every table, and not only the conclusion")
    add("--slow", action="store_true", help="add the bootstrap and MCMC intervals")
    add("--bootstrap", type=int, metavar="B", help="draws for a bootstrap interval")
    add("--replicates", type=int, default=1000, help="for each variance; default: 1000")
    add(
        "--leave-out",
        type=int,
        default=60,
        metavar="N",
        help="most groups to leave out; default: 60",
    )
    add("--level", type=float, default=0.95, help="default: 0.95")
    add("--workers", type=int, help="default: all cores, if the run is long enough")
    add("--out", metavar="DIR", help="keep the results here, to resume or for `simstudy report`")
    options = parser.parse_args(arguments)

    from simstudy.checking.check import check
    from simstudy.checking.page import save_page

    passed_on = ("slow", "bootstrap", "replicates", "leave_out", "level", "seed", "workers", "out")
    settings = {name: getattr(options, name) for name in passed_on}
    if options.bootstrap is None:
        del settings["bootstrap"]
    methods = options.methods and own_data.split_list(options.methods)
    findings = check(own_data.fit_model(options), methods=methods, **settings)
    print(findings.details() if options.details else findings)
    if options.out:
        save_page(findings, options.out, shlex.join(["simstudy", "check", *arguments]))
        print(f"Report: simstudy report {shlex.quote(options.out)}")
    return 0
