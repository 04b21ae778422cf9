# Makes the files that test_as_in_r.py reads. Run it in this folder after changing formulas.txt: Rscript r_answers.R
#
# fitted.rds and new.rds are simulated. For each formula, r_answers.json has every column of the matrix that lm() would
# fit, less the aliased ones, as three weighted sums: two over the fitted rows and one over the new rows.
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)

simulate <- function(n, reach) {
  pick <- function(values) sample(rep_len(values, n))
  coded <- function(levels, contrasts) {
    column <- factor(pick(levels), levels)
    contrasts(column, if (is.matrix(contrasts)) ncol(contrasts)) <- contrasts
    column
  }
  d <- data.frame(
    y = rpois(n, 3),
    x = round(runif(n, 1 - reach / 2, 10 + reach), 2),
    w = round(rnorm(n), 2),
    z = pick(0:1),
    k = pick(c(2, 5, 10, 30)),
    a = pick(c("p", "q", "r")),
    a2 = pick(c("q", "r", "s")),
    f = factor(pick(c("low", "mid", "high")), c("low", "mid", "high")),
    g = factor(pick(c("u", "t")), c("u", "t")),
    dose = factor(pick(c(0, 10, 100))),
    grade = factor(pick(0:2)),
    unused = factor(pick(c("b", "d", "e")), c("a", "b", "c", "d", "e")),
    ord = ordered(pick(c("none", "some", "many", "all")), c("none", "some", "many", "all")),
    summed = coded(c("c", "a", "b"), contr.sum(3)),
    named = coded(c("i", "j", "k"), "contr.helmert"),
    custom = coded(c("m", "n", "o"), cbind(first = c(-2, 1, 1), second = c(0, -0.5, 0.5))),
    trend = coded(c("t1", "t2", "t3", "t4"), cbind(c(-3, -1, 1, 3))),
    last = coded(c("e", "f", "g"), contr.SAS(3)),
    flag = pick(c(TRUE, FALSE)),
    other = pick(c(TRUE, FALSE, FALSE)),
    date = as.Date("2024-01-01") + pick(c(0, 7, 30, 90, 200, 365)),
    start = as.Date("2023-06-01") + sample(100, n, TRUE),
    time = as.POSIXct("2024-03-01 08:00", tz = "Europe/Paris") + 3600 * sample(2000, n),
    spelt = pick(c("2024-02-01", "2024-02-15", "2024-04-01"))
  )
  d$lost <- factor(pick(c("a", "c", "d")), c("a", "b", "c", "d"))
  contrasts(d$lost) <- contr.sum(4)
  d$nested <- factor(paste0(d$g, d$z))
  d$sparse <- factor(ifelse(d$f == "high", "u", as.character(d$g)))
  d$twice <- 2 * d$x + 1
  d
}
fitted <- simulate(120, 0)
new <- simulate(24, 1)
saveRDS(fitted, "fitted.rds")
saveRDS(new, "new.rds")

answer <- function(text) {
  model <- lm(as.formula(paste("y ~", text)), fitted)
  terms <- delete.response(terms(model))
  kept <- !is.na(coef(model))
  x <- model.matrix(model)[, kept, drop = FALSE]
  later <- tryCatch(
    model.matrix(terms, model.frame(terms, new, xlev = model$xlevels), contrasts.arg = model$contrasts),
    error = function(error) matrix(0, nrow(new), length(kept))
  )[, kept, drop = FALSE]
  stopifnot(nrow(x) == nrow(fitted), nrow(later) == nrow(new))
  sums <- function(x, power) drop(seq_len(nrow(x))^power %*% x)
  unname(signif(cbind(sums(x, 0.5), sums(x, -0.7), sums(later, 0.5)), 10))
}
lines <- grep("^(#|$)", readLines("formulas.txt"), value = TRUE, invert = TRUE)
texts <- sub(" +#.*", "", lines)
json <- vapply(texts, function(text) {
  found <- tryCatch(suppressWarnings(answer(text)), error = function(error) NULL)
  paste0(jsonlite::toJSON(text, auto_unbox = TRUE), ":", jsonlite::toJSON(found, digits = NA, null = "null"))
}, "")
writeLines(c("{", paste(json, collapse = ",\n"), "}"), "r_answers.json")
