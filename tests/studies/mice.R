# Usage: Rscript mice.R samples.csv m cells.bin
# Imputes each sample with mice's default methods. Writes, for each imputation in turn, the
# missing cells of each column in turn; a level is written as its position among the sorted ones.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
m <- as.integer(arguments[2])
output <- file(arguments[3], "wb")
for (data in split(samples[-1], samples[[1]])) {
  # With one incomplete variable, mice has nothing to iterate.
  rounds <- if (sum(colSums(is.na(data)) > 0) > 1) 5 else 1
  imputed <- suppressWarnings(mice(data, m = m, maxit = rounds, printFlag = FALSE, seed = 1,
                                   remove.collinear = FALSE))
  for (i in seq_len(m)) {
    writeBin(as.numeric(data.matrix(complete(imputed, i))[is.na(data)]), output)
  }
}
close(output)
