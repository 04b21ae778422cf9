# What a user of R would run: load lme4, read the file, fit by Laplace's approximation and print the table.
library(lme4)
skin <- read.csv(commandArgs(TRUE)[1])
print(summary(glmer(Y ~ Age + Skin + Gender + Exposure + (1 | ID), skin, poisson)))
