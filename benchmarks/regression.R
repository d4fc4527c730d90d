# Time R's quantile regressions. Arguments: a file of X, one of outcomes, one for the results, the
# bandwidth, and the quantiles. It prints each method's seconds, and writes its coefficients.
suppressMessages({library(conquer); library(quantreg)})
arguments <- commandArgs(trailingOnly = TRUE)
X <- as.matrix(read.csv(arguments[1]))
outcomes <- read.csv(arguments[2])
bandwidth <- as.numeric(arguments[4])
quantiles <- as.numeric(arguments[-(1:4)])
with_constant <- cbind(1, X)
methods <- list(
  conquer = function(y, q) conquer(X, y, q, kernel = "Gaussian", h = bandwidth)$coeff,
  quantreg_fn = function(y, q) rq.fit.fnb(with_constant, y, q)$coefficients,
  quantreg_pfn = function(y, q) suppressWarnings(rq.fit.pfn(with_constant, y, q)$coefficients)
)
found <- list()
for (name in names(methods)) {
  method <- methods[[name]]
  every <- function() lapply(outcomes, function(y) lapply(quantiles, function(q) method(y, q)))
  seconds <- replicate(2, system.time(found[[name]] <<- unname(unlist(every())))[["elapsed"]])
  cat(name, min(seconds), "\n")
}
write.csv(as.data.frame(found), arguments[3], row.names = FALSE)
