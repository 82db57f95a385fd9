"""What each measure is called in a table, and what it means."""

MEANINGS = {
    "coverage": "the share of intervals that hold the truth",
    "non_coverage": "the share of intervals that miss the truth",
    "width": "the intervals' mean width",
    "bias": "the mean of the estimate less the truth",
    "mse": "the mean squared error of the estimate",
    "interval_score": "the width plus a penalty for misses; lower is better",
    "power": "the share of tests that reject the null, where it is false",
    "type_i_error": "the share of tests that reject the null, where it is true",
    "familywise_error": "the share of replicates in which some true null is rejected",
    "mean_null_true": "the share of replicates in which an estimand's null is true",
    "miss_below": "the share of intervals with the truth below them",
    "miss_above": "the share of intervals with the truth above them",
    "bias_eliminated_coverage": "the coverage that there would be without the bias",
    "unbounded_rate": "the share of intervals with an infinite limit",
    "mean_estimate": "the mean of the estimates",
    "mean_truth": "the mean of a truth that varies",
    "relative_bias": "the bias over the mean truth",
    "empirical_se": "the standard deviation of the errors",
    "model_se": "the root mean square of the standard errors that the method gave",
    "relative_se_error": "by how many per cent the model SE exceeds the empirical SE",
    "coverage_failures_as_misses": "the coverage when a failed replicate counts as a miss",
    "failure_rate": "the share of answers that failed",
    "boundary_rate": "the share of fits on a boundary, such as a variance of 0; they are scored",
    "error_correlation": "the correlation of the errors from the effects and from the parameters",
}
_HEADINGS = {
    "non_coverage": "non-coverage",
    "failure_rate": "failed",
    "boundary_rate": "boundary",
    "relative_se_error": "relative SE error (%)",
    "relative_precision": "relative precision (%)",
}


def heading(measure: str) -> str:
    words = (x.upper() if x in ("mse", "se", "i") else x for x in measure.split("_"))
    return _HEADINGS.get(measure, " ".join(words))


def meaning(measure: str) -> str:
    return MEANINGS.get(measure, f"the mean of the records' {measure.removeprefix('mean_')}")
