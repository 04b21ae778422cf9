"""The one search over theta: from the bulk of the prior to every peak of a log posterior. It knows of no model."""
