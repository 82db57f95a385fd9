# Answers requests from Python. Each is a line of R code, and each reply a line of JSON.
# It needs base R alone, and keeps its own names out of the global environment, which is the user's.
local(envir = new.env(parent = baseenv()), {
  marker <- commandArgs(trailingOnly = TRUE)[1]
  sourced <- character()

  quoted <- function(text) {
    codes <- utf8ToInt(iconv(enc2utf8(text), "UTF-8", "UTF-8", sub = "?"))
    plain <- codes >= 32 & codes < 127 & !codes %in% c(34, 92)
    parts <- ifelse(plain, intToUtf8(codes, TRUE), sprintf("\\u%04x", pmin(codes, 65533L)))
    paste0('"', paste(parts, collapse = ""), '"')
  }

  json <- function(x) {
    if (is.null(x)) return("null")
    if (is.matrix(x)) x <- if (is.null(colnames(x))) c(t(x)) else as.data.frame(x)
    if (is.data.frame(x) && is.character(attr(x, "row.names"))) {
      x <- sapply(rownames(x), function(row) as.list(x[row, , drop = FALSE]), simplify = FALSE)
    }
    if (is.factor(x)) x <- as.character(x)
    if (!is.list(x) && !is.atomic(x)) stop("The answer holds a ", class(x)[1], ", not numbers.")
    items <- if (is.list(x)) {
      vapply(x, json, "")
    } else if (is.character(x)) {
      vapply(ifelse(is.na(x), "", x), quoted, "")
    } else {
      ifelse(is.na(x), "NaN", sub("Inf", "Infinity", sprintf("%.17g", as.numeric(x))))
    }
    labels <- json_list(vapply(as.character(names(x)), quoted, ""))
    sprintf('{"names":%s,"items":%s}', labels, json_list(items))
  }

  json_list <- function(items) paste0("[", paste(items, collapse = ","), "]")

  words <- function(code) {
    if (is.character(code) || is.name(code)) return(as.character(code))
    if (is.call(code) || is.pairlist(code)) unlist(lapply(as.list(code), words))
  }

  # The file's statements, less the functions that `name` cannot reach.
  reached <- function(code, name) {
    defines <- vapply(code, function(x) {
      assigns <- is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% c("<-", "=")
      simple <- assigns && is.name(x[[2]]) && is.call(x[[3]]) && identical(x[[3]][[1]], quote(`function`))
      if (simple) as.character(x[[2]]) else ""
    }, "")
    kept <- !grepl("^[[:alnum:]_]+$", defines) | defines == name  # a dot may mark an S3 method
    repeat {
      used <- unlist(lapply(code[kept], words))
      by_text <- c("get", "get0", "mget", "match.fun", "do.call", "eval", "parse", "source", "sys.source")
      in_text <- unlist(strsplit(used, "[^[:alnum:]_.]+"))
      more <- kept | defines %in% in_text | any(used %in% by_text)
      if (identical(more, kept)) break
      kept <- more
    }
    text <- lapply(code[kept], deparse, control = c("keepInteger", "keepNA", "digits17"))
    list(code = paste(unlist(text), collapse = "\n"), words = unique(used))
  }

  load_file <- function(text, folder, name) {
    code <- as.list(parse(text = text, keep.source = FALSE, encoding = "UTF-8"))
    assign("source", envir = globalenv(), function(file, ..., local = FALSE) {
      if (is.character(file) && !file.exists(file)) file <- file.path(folder, file)
      if (is.character(file)) sourced <<- c(sourced, normalizePath(file, mustWork = FALSE))
      base::source(file, ..., local = if (isTRUE(local)) parent.frame() else local)
    })
    set.seed(1)
    for (statement in code) eval(statement, globalenv())
    functions <- Filter(function(x) is.function(get(x, globalenv())), setdiff(ls(globalenv()), "source"))
    if (!name %in% functions) return(list(functions = functions))
    arguments <- formals(get(name, globalenv()))
    required <- vapply(arguments, identical, TRUE, quote(expr = ))
    found <- list(functions = functions, arguments = names(arguments), required = unname(required))
    c(found, reached(code, name), list(sourced = sourced))
  }

  run_method <- function(name, seed, data, arguments) {
    set.seed(seed)
    # By name, so that a message does not quote the whole data set.
    eval(as.call(c(as.name(name), quote(data), arguments)), list(data = data), globalenv())
  }

  input <- file("stdin", "r")
  while (length(line <- readLines(input, 1))) {
    warned <- NULL
    reply <- tryCatch(
      withCallingHandlers(
        paste0('"value":', json(eval(parse(text = line, keep.source = FALSE)))),
        warning = function(w) {
          warned <<- c(warned, conditionMessage(w))
          tryInvokeRestart("muffleWarning")
        },
        message = function(m) tryInvokeRestart("muffleMessage")
      ),
      error = function(e) paste0('"error":', quoted(paste(conditionMessage(e), collapse = " ")))
    )
    while (sink.number()) sink()
    cat("\n", marker, "{", reply, ',"warnings":', json_list(vapply(warned, quoted, "")), "}\n", sep = "")
    flush(stdout())
  }
})
