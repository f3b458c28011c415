# Reads "RETURNS MODEL SEED DRAWS" lines. Each runs the default sampler, writes its draws to the file
# DRAWS, and is answered with the CPU seconds. Only the last day's state is kept: summarising every
# day's would take longer than the sampling.
suppressMessages(library(stochvol))
samplers <- list(basic = svsample, t = svtsample, leverage = svlsample)
requests <- file("stdin", "r")
cat(format(packageVersion("stochvol")), "\n")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, "\t")[[1]]
  y <- scan(request[1], quiet = TRUE)
  set.seed(as.integer(request[3]))
  spent <- system.time(result <- samplers[[request[2]]](y, quiet = TRUE, keeptime = "last"))
  draws <- as.matrix(para(result))[, sampled_parameters(result)]
  write.table(draws, request[4], row.names = FALSE, col.names = FALSE)
  cat(spent[["user.self"]] + spent[["sys.self"]], "\n")
  flush(stdout())
}
