# Fit one structural equation model to each of some wide files, and print the first fit and the time as JSON.
# Arguments: a file with the model's syntax, then the data files.
suppressMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
model <- paste(readLines(arguments[1]), collapse = "\n")
fit <- function(path, se = "robust.huber.white") {
  wide <- read.csv(path)
  missing <- if (anyNA(wide)) "ml" else "listwise"
  suppressWarnings(lavaan(model, wide, meanstructure = TRUE, int.ov.free = TRUE, fixed.x = FALSE, missing = missing,
                          information = "observed", se = se))
}
seconds <- system.time(fits <- lapply(arguments[-1], fit))[["elapsed"]]
slopes <- function(fit) subset(parameterEstimates(fit), label %in% c("lag", "slope") & !duplicated(label))
robust <- slopes(fits[[1]])
found <- list(lr = fitMeasures(fits[[1]], "chisq")[[1]], df = fitMeasures(fits[[1]], "df")[[1]], coef = robust$est,
              robust = robust$se, classical = slopes(fit(arguments[2], "standard"))$se, seconds = seconds,
              converged = mean(sapply(fits, lavInspect, "converged")))
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = 8), "\n")
