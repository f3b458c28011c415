# Reads "FILE MODEL" lines, and answers each with the CPU seconds of one fit with standard errors.
suppressMessages(library(stochvolTMB))
requests <- file("stdin", "r")
cat(format(packageVersion("stochvolTMB")), "\n")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, "\t")[[1]]
  y <- scan(request[1], quiet = TRUE)
  spent <- system.time(estimate_parameters(y, request[2], silent = TRUE))
  cat(spent[["user.self"]] + spent[["sys.self"]], "\n")
  flush(stdout())
}
