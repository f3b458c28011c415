# Reads "RETURNS FACTORS DRAWS SEED PREFIX" lines. Each runs the default sampler, writes the draws of
# the loadings and of the last day's correlations to two files, and is answered with the CPU seconds.
suppressMessages(library(factorstochvol))
requests <- file("stdin", "r")
cat(format(packageVersion("factorstochvol")), "\n")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, "\t")[[1]]
  y <- as.matrix(read.table(request[1]))
  draws <- as.integer(request[3])
  set.seed(as.integer(request[4]))
  spent <- system.time(
    result <- fsvsample(y, factors = as.integer(request[2]), draws = draws, quiet = TRUE, runningstore = 0)
  )
  keep <- function(x, name) write.table(t(matrix(x, ncol = draws)), paste0(request[5], name), row.names = FALSE, col.names = FALSE)
  keep(result$facload, "loadings")
  keep(cormat(result, timepoints = "last"), "correlations")
  cat(spent[["user.self"]] + spent[["sys.self"]], "\n")
  flush(stdout())
}
