"""A latent AR(1) state seen through counts or returns."""
