# Time one workload in MuMIn, MAMI or mice: Rscript peers.R WORKLOAD DATA.csv
# The last line of output holds the seconds, then the averaged coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
names <- c("(Intercept)", names(data)[-1])
model <- reformulate(names[-1], "y")
set.seed(0)

by_aic <- function(fit) {
  table <- MuMIn::dredge(fit, rank = "AIC")
  MuMIn::model.avg(table)$coefficients["full", names]
}
run <- switch(arguments[1],
  "1" = function() by_aic(lm(model, data, na.action = na.fail)),
  "2" = function() by_aic(glm(model, binomial, data, na.action = na.fail)),
  "3" = function() MAMI::jma(data["y"], data[-1], "JMA", "all", pd = FALSE)$betahat,
  "6" = function() {
    completed <- Amelia::amelia(data, m = 20, p2s = 0)
    fit <- MAMI::mami(completed, outcome = "y", criterion = "AIC", print.warnings = FALSE)
    fit$coefficients.ma[names, 1]
  },
  # mice only imputes, so it has no coefficients to compare.
  "9" = function() {
    mice::mice(data, m = 20, printFlag = FALSE)
    NULL
  }
)
package <- switch(arguments[1], "1" = , "2" = "MuMIn", "9" = "mice", "MAMI")
suppressMessages(library(package, character.only = TRUE))
seconds <- system.time(params <- run())[["elapsed"]]
cat("\n", seconds, if (length(params)) format(params, digits = 15), "\n")
