"""The intervals of a GLMM. Their steps are NumPy, and call the model's compiled programs."""

from simstudy.methods.glmm import bayes, bootstrap, wald
from simstudy.methods.registry import ModelMethods

METHODS = ModelMethods(
    [bayes.RECOMMENDED, *wald.METHODS, bayes.HPD, *bootstrap.METHODS, bayes.ORACLE],
    wald.SHARED | bootstrap.SHARED,
    bootstrap.OPTIONS | wald.OPTIONS | bayes.OPTIONS,
)
