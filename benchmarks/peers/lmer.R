# What a user of R would run: `lmer.R DATA FORMULA` loads lme4, reads the file, fits and prints the table.
library(lme4)
arguments <- commandArgs(TRUE)
print(summary(lmer(as.formula(arguments[2]), read.csv(arguments[1]))), correlation = FALSE)
