# PopED's side of poped_peer.py. Arguments: PopED's folder, the task, and this file's folder.
# The last line of output has ln det, the CPU seconds and, for the matrix, the typical values' standard errors.
arguments <- commandArgs(trailingOnly = TRUE)
library(magrittr)
library(codetools)
for (file in list.files(file.path(arguments[1], "R"), "[.][Rr]$", full.names = TRUE)) source(file)

packageVersion <- function(package) read.dcf(file.path(arguments[1], "DESCRIPTION"), "Version")[1]  # it asks for its own

seconds <- function(expression) sum(system.time(expression)[c("user.self", "sys.self")])

hepatitis_curve <- function(model_switch, xt, parameters, poped.db) {
  p <- exp(parameters)
  healthy <- p[["c"]] * p[["delta"]] / (100 * 1e-7)
  virus <- (20000 / healthy - 0.001) / 1e-7
  times <- sort(unique(c(0, xt)))
  # PopED takes finite differences of this, so it needs the tolerances of its own example.
  path <- deSolve::ode(c(0, 0, healthy, p[["c"]] * virus / 100, virus), times, "rates", p,
                       dllname = "poped_hepatitis", initfunc = "take_parameters", atol = 1e-12, rtol = 1e-12)
  path <- path[match(xt, times), , drop = FALSE]
  list(y = cbind(ifelse(model_switch == 1, path[, 3] / p[["V"]], log10(path[, 6]))), poped.db = poped.db)
}
hepatitis_subject <- function(x, a, bpop, b, bocc) {
  c(ka = bpop[1] + b[1], ke = bpop[2] + b[2], V = bpop[3] + b[3], EC50 = bpop[4] + b[4], n = bpop[5] + b[5],
    delta = bpop[6] + b[6], c = bpop[7] + b[7])
}
hepatitis_noise <- function(model_switch, xt, parameters, epsi, poped.db) {
  mean <- hepatitis_curve(model_switch, xt, parameters, poped.db)$y
  list(y = mean + ifelse(model_switch == 1, epsi[, 1], epsi[, 2]), poped.db = poped.db)
}

warfarin_curve <- function(model_switch, xt, parameters, poped.db) {
  ka <- parameters[["ka"]]
  k <- parameters[["CL"]] / parameters[["V"]]
  list(y = 70 / parameters[["V"]] * ka / (ka - k) * (exp(-k * xt) - exp(-ka * xt)), poped.db = poped.db)
}
warfarin_subject <- function(x, a, bpop, b, bocc) {
  c(CL = bpop[1] * exp(b[1]), V = bpop[2] * exp(b[2]), ka = bpop[3] * exp(b[3]))
}
warfarin_noise <- function(model_switch, xt, parameters, epsi, poped.db) {
  mean <- warfarin_curve(model_switch, xt, parameters, poped.db)$y
  list(y = mean * (1 + epsi[, 1]) + epsi[, 2], poped.db = poped.db)
}

if (arguments[2] == "matrix") {
  file.copy(file.path(arguments[3], "poped_hepatitis.c"), ".")
  stopifnot(tools::Rcmd(c("SHLIB", "poped_hepatitis.c")) == 0)
  dyn.load(paste0("poped_hepatitis", .Platform$dynlib.ext))
  study <- create.poped.database(
    ff_fun = hepatitis_curve, fg_fun = hepatitis_subject, fError_fun = hepatitis_noise,
    bpop = log(c(0.8, 0.15, 100, 0.12, 2, 0.2, 7)), d = rep(0.25, 7), sigma = c(0.04, 0.04), groupsize = 30,
    xt = rep(c(0, 0.25, 0.5, 1, 2, 3, 4, 7, 10, 14, 21, 28), 2), model_switch = rep(1:2, each = 12))
  for (warm in 1:3) matrix <- evaluate.fim(study)
  taken <- median(replicate(5, seconds(evaluate.fim(study))))
  found <- c(determinant(matrix)$modulus, taken, sqrt(diag(solve(matrix)))[1:7])
} else {
  study <- create.poped.database(
    ff_fun = warfarin_curve, fg_fun = warfarin_subject, fError_fun = warfarin_noise,
    bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6), sigma = c(0.01, 0.25), groupsize = 32,
    xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), minxt = 0, maxxt = 120)
  for (warm in 1:3) evaluate.fim(study)
  set.seed(1)
  taken <- seconds(best <- poped_optim(study, opt_xt = TRUE))
  found <- c(best$ofv, taken)
}
cat("\n", sprintf("%.10g", found), "\n")
