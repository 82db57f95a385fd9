# Tells Python which files this process reads and writes. server.R runs it among its own names.
noted <- new.env()
unsent <- character()
expand <- path.expand  # as it is before it is watched

note <- function(paths, use = "read") {
  if (!is.character(paths)) return()
  for (path in paths[!is.na(paths) & nzchar(paths) & paths != "stdin" & nchar(paths, "bytes") < 1000]) {
    key <- paste(use, getwd(), path)
    if (is.null(noted[[key]]) && !any(startsWith(path, c(R.home(), .libPaths(), tempdir())), na.rm = TRUE)) {
      noted[[key]] <- TRUE
      unsent <<- c(unsent, json_texts(c(use, getwd(), expand(path))))
    }
  }
  # At once, since the call may end R. But a sink would take the line.
  if (length(unsent) && !sink.number()) send_notes()
}

send_notes <- function() {
  if (length(unsent)) send(paste0('"files":', json_list(unsent)))
  unsent <<- character()
}

note_connection <- function(path, open) note(path, if (any(grepl("[wa]", open))) "written" else "read")

note_command <- function(command) {
  if (!is.character(command)) return()
  words <- regmatches(command, gregexpr("'[^']*'|\"[^\"]*\"|[^[:space:]<>|;]+", command))
  note(gsub("^['\"]|['\"]$", "", unlist(words)))
}

# Puts a call before the body of each of these functions of base R.
watch <- function(names, call) {
  for (name in names) {
    watched <- get(name, baseenv())
    body(watched) <- bquote({
      .(call)
      .(body(watched))
    })
    unlockBinding(name, baseenv())
    assign(name, watched, baseenv())
    lockBinding(name, baseenv())
  }
}

# Every reader that is written in R opens one of these connections.
watch(c("file", "gzfile", "bzfile", "xzfile", "unz"), bquote(.(note_connection)(description, open)))
# A compiled reader, as in data.table, readr or haven, first passes its path to one of these.
watch(c("normalizePath", "path.expand"), bquote(.(note)(path)))
watch("file.info", bquote(.(note)(c(...))))
watch("dyn.load", bquote(.(note)(x)))
watch("file.copy", bquote(.(note)(from)))
# Another program may read whatever its command names.
watch("pipe", bquote(.(note_command)(description)))
watch("system", bquote(.(note_command)(command)))
watch("system2", bquote(.(note_command)(c(command, args, stdin))))

# R read these as it started.
profiles <- c(Sys.getenv("R_PROFILE_USER"), ".Rprofile", "~/.Rprofile")
environs <- c(Sys.getenv("R_ENVIRON_USER"), ".Renviron", "~/.Renviron")
note(c(Find(file.exists, profiles), Find(file.exists, environs)))
