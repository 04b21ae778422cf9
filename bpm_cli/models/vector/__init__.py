"""What the mixed logit and a user's `PanelModel` share: independent groups, each with a vector of normal effects."""
