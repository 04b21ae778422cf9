# Writes emmeans.json from trial.csv, which is simulated. Run it in this folder: Rscript emmeans.R
library(lme4)
library(emmeans)
emm_options(lmer.df = "asymptotic")
trial <- read.csv("trial.csv")
terms <- "~ arm * factor(visit) + male + log(age) + (1 | site)"
formulas <- list(
  gaussian = paste("score", terms),
  poisson = paste("count", terms, "+ offset(log(years))"),
  binomial = paste("cbind(cured, 10 - cured)", terms)
)
answers <- lapply(names(formulas), function(family) {
  formula <- as.formula(formulas[[family]])
  control <- glmerControl(optimizer = "bobyqa")
  model <- if (family == "gaussian") lmer(formula, trial) else glmer(formula, trial, family, control, nAGQ = 15)
  means <- emmeans(model, "arm")
  # The mean of the responses over the grid, and not the response at the mean of the predictors.
  grid <- regrid(ref_grid(model))
  shares <- lapply(c("A", "B", "C"), function(arm) prop.table(1 * (grid@grid$arm == arm)))
  list(
    family = family,
    formula = formulas[[family]],
    means = setNames(summary(contrast(grid, setNames(shares, c("A", "B", "C"))))[2:3], c("value", "se")),
    contrasts = setNames(summary(contrast(means, "revpairwise"))[1:3], c("contrast", "value", "se"))
  )
})
jsonlite::write_json(answers, "emmeans.json", dataframe = "columns", auto_unbox = TRUE, digits = 6, pretty = TRUE)
