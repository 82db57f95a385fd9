"""The intervals of Yang (2013), for one random intercept.

`entries.py` gives the thesis's own to the registry. The other modules are the steps of the GLMM
scenarios, which share every fit and bootstrap draw among their methods, work on clusters' totals,
and have readings of the thesis that serve no user's data. They need no pandas, so that workers
start fast.
"""

from simstudy.methods.papers.steps import Steps
from simstudy.methods.papers.yang2013 import bayes, bootstrap, wald

METHODS = Steps(
    [bayes.RECOMMENDED, *wald.METHODS, bayes.HPD, *bootstrap.METHODS, bayes.ORACLE],
    wald.SHARED | bootstrap.SHARED,
    bootstrap.OPTIONS | wald.OPTIONS | bayes.OPTIONS,
)
