"""Estimates of the integral of a likelihood over latent variables, for each shape that those take.

`groups`, `vector`, `joint` and `chain` each fit an importance density and implement `integrator.Integrator`. They share
the defensive mixture of `defensive`. `particles` filters instead.
"""
