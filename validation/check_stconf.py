"""StConf under each reading of Emdadi Fard (2018): `python -m validation.check_stconf [VIRKLER]`.

The thesis ranks StConf first on Virkler's data, and ours undercovers there. It draws from the
posterior by a short random walk, whose start "is obtained from" the joint fit. This compares the
exact posterior with chains that start at the new specimen's own parameters, and at the mean of all.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import simstudy
from benchmarks.harness import SHARED_DATA
from simstudy.methods.papers.emdadi2018 import METHODS
from simstudy.methods.papers.emdadi2018.fits import PinheiroBates
from simstudy.studies.papers.crack.simulated import growth
from simstudy.studies.papers.crack.splits import splits
from simstudy.study import Study

_MEASURES = ["coverage", "width", "interval_score", "mse"]
_FROM_OWN = ["pbst_chain", "stconf_chain"]


def started_at_the_mean(data: Any, pb: PinheiroBates) -> PinheiroBates:
    future = pb.linear.future._replace(at=pb.joint.fit.coef)
    return pb._replace(linear=pb.linear._replace(future=future))


def report(study: Study, by: list[str], targets: list[str], **values: Any) -> None:
    methods = {name: METHODS.steps[name] for name in ["lr", "pbst", "stconf", *_FROM_OWN]}
    methods |= {
        f"{name}_from_mean": replace(METHODS.steps[name], needs={"pb": "moved"})
        for name in _FROM_OWN
    }
    moved = simstudy.batched(started_at_the_mean, compiled=False)
    study = replace(study, methods=methods, shared={**study.shared, "moved": moved})
    with tempfile.TemporaryDirectory() as folder:
        summary = simstudy.run(study, workers=1, out=Path(folder, "run"), **values).summary()
    rows = summary[summary["target"].isin(targets) & summary["measure"].isin(_MEASURES)]
    table = rows.pivot(index=[*by, "target", "method"], columns="measure", values="estimate")
    print(table.round(2).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    virkler = sys.argv[1] if len(sys.argv) > 1 else str(SHARED_DATA / "Virkler.RData")
    report(growth, [], ["near", "far"], replicates=100)
    report(splits, ["observed"], ["all"], data=virkler, observed=[15, 131], replicates=2)
