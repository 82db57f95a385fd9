# Answers requests from Python. Each is a line of R code, and each reply a line of JSON.
# It needs base R alone, and keeps its own names out of the global environment, which is the user's.
local(envir = new.env(parent = baseenv()), {
  marker <- commandArgs(trailingOnly = TRUE)[1]
  sourced <- character()

  # Under LC_ALL=C, as in many batch jobs, a coefficient's name would lose its accents.
  for (locale in c("C.UTF-8", "en_US.UTF-8")) {
    if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }

  send <- function(fields) {
    cat("\n", marker, "{", fields, "}\n", sep = "")
    flush(stdout())
  }

  # In ASCII. JSON writes a character above 65535, such as an emoji, as two halves.
  quoted <- function(text) {
    codes <- if (is.na(text)) integer() else utf8ToInt(iconv(enc2utf8(text), "UTF-8", "UTF-8", sub = "?"))
    parts <- intToUtf8(codes, TRUE)
    escaped <- codes < 32 | codes > 126 | codes == 34 | codes == 92
    parts[escaped] <- sprintf("\\u%04x", codes[escaped])
    above <- codes[codes > 65535] - 65536L
    parts[codes > 65535] <- sprintf("\\u%04x\\u%04x", 0xD800L + above %/% 1024L, 0xDC00L + above %% 1024L)
    paste0('"', paste(parts, collapse = ""), '"')
  }

  # A matrix or a data frame goes as the list of its columns, with the names of its rows.
  json <- function(x) {
    if (is.null(x)) return("null")
    if (!is.list(x) && !is.atomic(x)) stop("The answer holds a ", class(x)[1], ", not numbers.")
    kind <- if (length(dim(x)) == 2) "table" else if (is.list(x)) "list" else "vector"
    rows <- if (kind == "table") rownames(x)
    if (is.matrix(x)) x <- `names<-`(lapply(seq_len(ncol(x)), function(j) unname(x[, j])), colnames(x))
    items <- if (is.list(x)) {
      vapply(unclass(x), json, "")
    } else if (is.character(x) || is.factor(x)) {
      vapply(as.character(x), quoted, "")
    } else {
      ifelse(is.na(x), "NaN", sub("Inf", "Infinity", sprintf("%.17g", as.numeric(x))))
    }
    template <- '{"kind":"%s","names":%s,"rows":%s,"items":%s}'
    sprintf(template, kind, json_texts(names(x)), json_texts(rows), json_list(items))
  }

  json_list <- function(items) paste0("[", paste(items, collapse = ","), "]")

  json_texts <- function(texts) json_list(vapply(as.character(texts), quoted, ""))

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

  # It also looks beside the script. Attached, it outlasts the user's rm(list = ls()).
  attach_source <- function(folder) {
    source <- function(file, local = FALSE, ..., encoding = getOption("encoding")) {
      found <- if (is.character(file)) Find(file.exists, c(file, file.path(folder, file)))
      if (length(found)) {
        file <- found
        sourced <<- union(sourced, normalizePath(file))
        is_utf8 <- all(validUTF8(readLines(file, warn = FALSE)))
        if (missing(encoding)) encoding <- if (is_utf8) "UTF-8-BOM" else "CP1252"
      }
      base::source(file, if (isTRUE(local)) parent.frame() else local, ..., encoding = encoding)
    }
    attach(list(source = source), name = "simstudy", warn.conflicts = FALSE)
  }

  load_file <- function(text, folder, name) {
    code <- as.list(parse(text = text, keep.source = FALSE, encoding = "UTF-8"))
    attach_source(folder)
    set.seed(1)
    for (statement in code) eval(statement, globalenv())
    functions <- Filter(function(x) is.function(get(x, globalenv())), ls(globalenv()))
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

  # The connection is not kept, since the user's closeAllConnections() would close it.
  next_request <- function() {
    input <- file("stdin", "r")
    on.exit(close(input))
    readLines(input, 1)
  }

  sys.source(commandArgs(trailingOnly = TRUE)[2], environment())

  while (length(line <- next_request())) {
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
    send_notes()
    send(paste0(reply, ',"warnings":', json_texts(warned)))
  }
})
