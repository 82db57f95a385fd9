# For each formula in job.json: R's model matrix as lm uses it, for the fitted and for new rows.
library(splines)
icuSetCollate(locale = "en_US")
job <- jsonlite::fromJSON("job.json", simplifyDataFrame = FALSE)

as_table <- function(columns) {
  table <- as.data.frame(columns)
  table$c <- factor(table$c, levels = job$categories)
  table
}
tables <- lapply(job$tables, lapply, as_table)

answer <- function(case) {
  fitted <- tables[[case$table]]$fitted
  frame <- model.frame(as.formula(case$formula), fitted, drop.unused.levels = TRUE)
  X <- model.matrix(terms(frame), frame)
  decomposed <- qr(X)
  kept <- sort(decomposed$pivot[seq_len(decomposed$rank)])

  right <- delete.response(terms(frame))
  new <- model.frame(right, tables[[case$table]]$new, na.action = na.pass)
  known <- .getXlevels(right, frame)
  for (name in names(known)) new[[name]] <- factor(new[[name]], levels = known[[name]])
  new <- na.omit(new)
  Xnew <- model.matrix(right, new, contrasts.arg = attr(X, "contrasts"))
  gaps <- qr.resid(qr(t(X), tol = 1e-9), t(Xnew))
  estimable <- colSums(abs(gaps)) < 1e-7 * pmax(1, rowSums(abs(Xnew)))
  list(
    names = I(colnames(X)[kept]), rows = I(as.integer(rownames(X)) - 1), X = X[, kept, drop = FALSE],
    offset = I(c(0 * X[, 1] + if (is.null(model.offset(frame))) 0 else model.offset(frame))),
    new_rows = I(as.integer(rownames(Xnew))[estimable] - 1),
    Xnew = Xnew[estimable, kept, drop = FALSE], n_aliased = ncol(X) - length(kept),
    n_inestimable = sum(!estimable)
  )
}

answers <- lapply(job$cases, function(case) {
  warned <- character()
  result <- withCallingHandlers(
    tryCatch(answer(case), error = function(e) list(error = conditionMessage(e))),
    warning = function(w) {
      warned <<- c(warned, conditionMessage(w))
      invokeRestart("muffleWarning")
    }
  )
  c(result, list(warnings = paste(warned, collapse = " ")))
})
jsonlite::write_json(answers, "answers.json", digits = NA, auto_unbox = TRUE)
